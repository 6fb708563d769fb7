# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A throwaway layer over the clean machine of scripts/cache/machine: commands in it, and booting it.

LAYER=$CACHE/machine-layer
MACHINE=$LAYER/merged

# The caller has a mount namespace of its own, so the mount ends with it.
mount_layer() {
	mkdir -p "$LAYER"/{upper,work,merged,empty}
	mount -t overlay overlay "$MACHINE" \
		-o "lowerdir=$CACHE/machine,upperdir=$LAYER/upper,workdir=$LAYER/work"
	cp -L /etc/resolv.conf "$MACHINE/etc/resolv.conf" 2>/dev/null || true
}

# Runs a command in the machine by chroot. It cannot see the checkout.
in_machine() { ROOT=$MACHINE TOP=$LAYER/empty in_root INITRD=No "$@"; }

# The stock kernel has 9p as modules.
make_initramfs() {
	local tree=$LAYER/initramfs file n=10
	rm -rf "$tree"
	mkdir -p "$tree"/{bin,modules}
	cp "$ROOT/usr/bin/busybox" "$tree/bin/"
	install "$TOP/tests/package/initramfs-init" "$tree/init"
	for file in $(in_machine modprobe -S "$1" -aD virtio_pci 9pnet_virtio 9p |
		awk '/^insmod/ && !seen[$2]++ { print $2 }'); do
		n=$((n + 1))
		in_machine xz -dcf "$file" >"$tree/modules/$n.ko"
	done
	BIND=$tree in_root sh -c 'cd /run/bound && find . | cpio --quiet -o -H newc' \
		>"$MACHINE/root/test/initramfs"
}

# boot RELEASE SCENE [QEMU-OPTION...]: boots the machine under systemd, and plays a scene of guest.sh.
# What the guest writes stays, so the next boot is a true reboot. ESP names a directory of the machine
# that has GRUB. The firmware then boots from that, and QEMU does not load the kernel.
boot() {
	local test=$MACHINE/root/test accel=(-accel "tcg,thread=multi" -cpu qemu64) unit options source
	rm -rf "$test"
	mkdir "$test"
	cp -r "$TOP"/tests/selftests/{lib,lib.sh} "$TOP"/tests/package/{guest,link}.sh "$test/"
	cp "$TOP"/tests/package/*.service "$MACHINE/etc/systemd/system/"
	make_initramfs "$1"
	options="$BOOT_OPTIONS rw systemd.wants=srpt-test.service systemd.setenv=SCENE=$2"
	# These only take time.
	for unit in getty.target systemd-{udev-trigger,logind,journal-flush}.service \
		{ldconfig,systemd-hwdb-update,systemd-journal-catalog-update,systemd-firstboot}.service; do
		options+=" systemd.mask=$unit"
	done
	# The quick start makes a device of its own.
	[[ $2 != quick-* ]] || options+=" systemd.mask=srpt-test-link.service"
	[ "$2" = settings ] || options+=" systemd.mask=timers.target"
	if [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then accel=(-accel kvm -cpu host); fi
	source=(-kernel "/run/bound/boot/vmlinuz-$1" -initrd /run/bound/root/test/initramfs -append "$options")
	if [ -n "${ESP:-}" ]; then
		cp "$MACHINE/boot/vmlinuz-$1" "$MACHINE$ESP/vmlinuz"
		cp "$test/initramfs" "$MACHINE$ESP/"
		printf '%s\n' "linux /vmlinuz $options" 'initrd /initramfs' boot |
			install -D /dev/stdin "$MACHINE$ESP/EFI/debian/grub.cfg"
		source=(-drive "if=virtio,format=raw,readonly=on,file=fat:/run/bound$ESP")
	fi
	BIND=$MACHINE in_root timeout --foreground 600 qemu-system-x86_64 "${accel[@]}" -smp 2 -m 2048 \
		-nodefaults -nic none -display none -no-reboot -serial file:/run/bound/root/test/console "${@:3}" \
		-virtfs local,mount_tag=root,path=/run/bound,security_model=none,multidevs=remap "${source[@]}"
	cat "$test/output" || tail -n 30 "$test/console"
	if grep -aE -A 40 'BUG:|WARNING:|Oops|Kernel panic' "$test/console"; then return 1; fi
	[ -f "$test/passed" ]
}
