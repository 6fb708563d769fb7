# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The files from which a guest runs: an initramfs, an image of the build root, and an image of
# what changes from boot to boot.
#
# The images appear to the guest as persistent memory. Reading a file is then a copy, and not a
# wait for the host, which is quicker and lets a guest's clock skip the time that it is idle.

ROOT_IMAGE=/build/root.erofs

# module_files KERNEL NAME...: prints the files of those modules and of all that they need, in an
# order in which they can be loaded. This runs in the build root.
module_files() {
	local modules
	modules=$(readlink -f "/build/$1/modules")
	{ modprobe -q -d "${modules%/lib/modules/*}" -S "${modules##*/}" -aD "${@:2}" || true; } |
		awk '/^insmod/ && !seen[$2]++ { print $2 }'
}

# Unpacking a module, and checking its signature and its BTF, would take a guest most of a second.
unpack_module() {
	xz -dcf "$1" >"$2"
	objcopy --strip-debug --remove-section=.BTF --remove-section=.BTF.base "$2"
}

# make_image DIRECTORY FILE [OPTION...]: persistent memory comes in units of 2 MiB.
make_image() {
	mkfs.erofs --quiet -x -1 "${@:3}" "$2.new" "$1"
	truncate -s %2M "$2.new"
	mv "$2.new" "$2"
}

make_root_image() {
	mkdir /run/root
	mount --bind / /run/root
	# shellcheck disable=SC2046
	make_image /run/root $ROOT_IMAGE $(sed -n 's/^^/--exclude-regex=^/p' scripts/config/guest.excludes)
}

# make_kernel_files KERNEL MODULE...: the kernel as it is booted, its initramfs and its modules.
make_kernel_files() {
	local file n=10 guest=/build/$1/guest
	rm -rf "$guest"
	mkdir -p "$guest/kernel" /run/initramfs/{bin,modules}
	cp "/build/$1/modules"/modules.{builtin,builtin.modinfo,order} "$guest"
	for file in $(module_files "$@"); do
		unpack_module "$file" "$guest/kernel/$(basename "$file" .xz)"
	done
	# A guest would take two seconds to unpack its kernel, and one that has PVH needs no packing.
	rm -f "/build/$1/boot"
	if grep -qx CONFIG_PVH=y "/build/$1/tree/.config"; then
		sh "/build/$1/tree/source/scripts/extract-vmlinux" "/build/$1/vmlinuz" >"/build/$1/boot"
	else
		cp "/build/$1/vmlinuz" "/build/$1/boot"
	fi
	cp /usr/bin/busybox /run/initramfs/bin/
	install scripts/guest/initramfs-init /run/initramfs/init
	for file in $(module_files "$1" virtio_pci virtio_pmem nd_pmem erofs overlay 9pnet_virtio 9p); do
		unpack_module "$file" "/run/initramfs/modules/$((n += 1)).ko"
	done
	(cd /run/initramfs && find . | cpio --quiet -o -H newc) >"/build/$1/initramfs"
}

# make_boot_image KERNEL RELEASE FILE...: writes /run/bound/boot.erofs, with the checkout, the
# kernel's modules, and each FILE as a module, a library or a program.
make_boot_image() {
	local file modules=/run/boot/usr/lib/modules/$2
	mkdir -p /run/boot/{src,usr/local/{bin,lib}} "$modules/extra"
	tar -c --exclude={./.git,./build} . | tar -C /run/boot/src -x
	cp -a "/build/$1/guest/." "$modules"
	for file in "${@:3}"; do
		case $file in
		*.ko) objcopy --strip-debug "$file" "$modules/extra/${file##*/}" ;;
		*.so) cp "$file" /run/boot/usr/local/lib/ ;;
		*) cp "$file" /run/boot/usr/local/bin/ ;;
		esac
	done
	depmod -b /run/boot/usr "$2"
	make_image /run/boot /run/bound/boot.erofs
}

# Runs one of the functions above in the build root.
image_step() { in_root bash -euo pipefail -c '. scripts/lib/image.sh && "$@"' bash "$@"; }

# prepare_images KERNEL: makes what the cache keeps from boot to boot.
prepare_images() {
	local recipe=$TOP/scripts/lib/image.sh modules=$TOP/scripts/config/guest.modules
	set -- "$(kernel_name "$1")"
	once root-image "$(digest "$recipe" "$TOP/scripts/config/guest.excludes" "$CACHE"/stamps/packages-*)" \
		"Making the guests' root image" image_step make_root_image
	# shellcheck disable=SC2046
	once "guest-$1" "$(digest "$recipe" "$modules" "$TOP/scripts/guest/initramfs-init" "$CACHE/stamps/$1")" \
		"Gathering the modules of the $1 kernel" image_step make_kernel_files "$1" $(words "$modules")
}
