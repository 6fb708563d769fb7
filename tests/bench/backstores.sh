# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2153,SC2154 # measure.sh and the files that it sources share variables.
# Backstores that sleep or copy. The driver ib_srpt_aio is ib_srpt with fileio's asynchronous I/O.

# It takes 2 ms for each of 64 requests at once, and is too large to cache.
SLOW=(irqmode=2 completion_nsec=2000000 hw_queue_depth=64 max_sectors=2048)

# serve DRIVER: exports a quick disk as LUN 0, and sets QUICK to it. A slow disk fills the queue by
# itself, so fio gets its default of no batches.
serve() {
	FIO+=(--iodepth_batch_submit=1 --iodepth_batch_complete_max=1)
	start_target "${1%_aio}"
	LABEL=$1 LUN=0 AIO=
	[ "$1" != ib_srpt_aio ] || AIO=,fd_async_io=1
	connect 1 "$WHOLE"
	QUICK=$DISK
}

# add_disk PLUGIN CONTROL: exports one more backstore, and sets DISK. The last one goes, because the
# initiator divides its 62 tags among all disks that it has used lately.
add_disk() {
	((LUN == 0)) || put "/sys/class/scsi_device/$HOST:0:0:$LUN/device/delete" 1
	LUN=$((LUN + 1))
	store_create "$@"
	lun_add $LUN
	make_directory "$ACL/lun_$LUN"
	make_link "$GROUP/lun/lun_$LUN" "$ACL/lun_$LUN/lun"
	put "/sys/class/scsi_host/host$HOST/scan" "0 0 $LUN"
	within 60 find_disk $LUN
	put "/sys/block/${DISK##*/}/queue/scheduler" none
}

# add_file PATH 0|1 [CONTROL]: 1 is buffered, and 0 is write-through.
add_file() {
	local buffered=
	[ "$2" = 0 ] || buffered=,fd_buffered_io=1
	add_disk fileio "fd_dev_name=$1$buffered$AIO${3:+,$3}"
}

# The disk counts the bytes, since it may merge requests. fio's own figure would include its start and
# its end, which take as long as a run if the queue is deep and slow.
record_time() {
	local fields first seconds=() sectors=()
	for first in true false; do
		read -ra fields <"/sys/block/${DISK##*/}/stat"
		seconds+=("$EPOCHREALTIME") sectors+=($((fields[2] + fields[6])))
		! $first || sleep "$(runtime_seconds)"
	done
	record "$1" ns "$(quotient "1e9 * (${seconds[1]} - ${seconds[0]}) * $2" "512 * $((sectors[1] - sectors[0]))")"
}

# time_io NAME WORKLOAD OPTION...: each seed reads other blocks, or they would be in the cache.
time_io() {
	local size=${2#*:}
	size=${size%:*}
	LOAD="--randseed=$((RANDOM + round)) ${*:3}" under_load "$2" record_time "$1" "$(numfmt --from=iec "${size^^}")"
}

time_quick_lun() {
	run_fio read:4k:1 "$QUICK" --ramp_time=40ms --runtime="$RUNTIME"
	record "$1" ns "$(quotient 1e9 "$iops")"
	record "$1" median_ns "$median"
}

slow_disk() {
	serve "$1"
	null_disk 1048576 "${SLOW[@]}"
	if [ "$1" != ib_srpt_aio ]; then
		add_disk iblock "udev_path=$BACKING"
		time_io block-read read:4k:32
		time_quick_lun quick-alone
		null_disk 1048576 "${SLOW[@]}"
	fi
	add_file "$BACKING" 1
	time_io fileio-read read:4k:32
	LOAD=--randseed=$((100 + round)) under_load read:4k:32 time_quick_lun quick-beside-slow
	# At their full rate the slow reads take most of the one CPU.
	LOAD="--randseed=$((200 + round)) --rate_iops=4000" under_load read:4k:32 time_quick_lun quick-beside-4000-iops
	time_io uncached-read-128k read:128k:8 --rw=read --offset=1g
	time_io uncached-read-1m read:1m:4 --rw=read --offset=64g
	add_file "$BACKING" 0
	time_io fileio-write write:4k:32
	time_io through-write-1m write:1m:4 --rw=write --offset=128g
}

# mke2fs gives the file its blocks without writing them. Those of fallocate would never be read.
ext4_file() {
	local size=$((60 << 30))
	serve "$1"
	null_disk 65536 "${SLOW[@]}" memory_backed=1
	printf '%s\n' '[fs_types]' 'ext4 = {' 'features = has_journal,extent,flex_bg,sparse_super2,uninit_bg,large_file' \
		'num_backup_sb = 0' 'packed_meta_blocks = 1' 'make_hugefiles = 1' 'zero_hugefiles = false' \
		'num_hugefiles = 1' "hugefiles_size = $((size >> 30))G" 'hugefiles_name = disk' 'hugefiles_digits = 1' '}' >"$WORK/mke2fs.conf"
	MKE2FS_CONFIG=$WORK/mke2fs.conf mkfs.ext4 -q -b 4096 -I 256 -N 1024 -J size=16 \
		-E lazy_itable_init,lazy_journal_init "$BACKING"
	make_directory "$WORK/mount"
	mount -o noinit_itable "$BACKING" "$WORK/mount"
	defer umount "$WORK/mount"
	same "$(stat -c %s "$WORK/mount/disk0")" $size
	add_file "$WORK/mount/disk0" 1 fd_dev_size=$size
	time_io ext4-read read:4k:32
	add_file "$WORK/mount/disk0" 0 fd_dev_size=$size
	time_io ext4-write write:4k:32
}

# The file is in the page cache, so the target copies and never sleeps.
cached_file() {
	[ "$1" != ib_srpt_aio ] || return 0
	serve "$1"
	null_disk 32
	add_file "$BACKING" 1
	dd if="$BACKING" of=/dev/null bs=1M status=none
	time_io cached-read-1m read:1m:4 --rw=read
	time_io cached-write-1m write:1m:4 --rw=write
	# As with "dd bs=4M", each batch ends before the next begins. The link is about as quick as a copy.
	adapter_parameter link_mbps 56000
	time_io cached-read-4m-56gbps read:4m:1 --rw=read
	time_io cached-write-4m-56gbps write:4m:1 --rw=write
}
