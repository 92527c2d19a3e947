#!/usr/bin/env bash
# Runs an aarch64 program on Debian's arm64 kernel under qemu-system, which has rseq.
#   aarch64-vm.sh PROGRAM [ARGS]      or      AARCH64_RUNNER=$PWD/aarch64-vm.sh aarch64.sh test ...
# The guest has no network and no compiler. Files named in $VM_FILES keep their absolute paths
# there, and $VM_ENV (NAME=VALUE ...) is the program's environment.
# shellcheck source=.ci/platforms/common.sh
source "$(dirname "$0")/common.sh"

vm=$state/vm
get_vm() {
    # Unpacked, since installing it would remove a newer qemu-utils.
    apt_install cpio libfdt1 libcapstone4 libpmem1 libslirp0 libvdeplug2 librdmacm1 libibverbs1
    unpack amd64 "$vm/qemu" qemu-system-arm qemu-system-common
    unpack arm64 "$vm/guest" busybox-static "$(dependency arm64 linux-image-cloud-arm64 linux-image)"
}
use_arm64_root
once vm get_vm

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root program=$(realpath "$1")
shift
mkdir -p "$root"/{bin,lib,proc,sys,dev,tmp}
cp "$vm/guest/bin/busybox" "$root/bin"
cp -L "$arm64_root"/lib/aarch64-linux-gnu/{ld-linux-aarch64.so.1,libc.so.6,libm.so.6,libgcc_s.so.1} "$root/lib"
# shellcheck disable=SC2086
cp -rL --parents "$program" ${VM_FILES:-} "$root"
cat >"$root/init" <<INIT
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
env ${VM_ENV:-} ${program@Q} ${@@Q} </dev/null
echo "guest status \$?"
poweroff -f
INIT
chmod +x "$root/init"
(cd "$root" && find . | cpio -o -H newc --quiet) >"$work/initrd"

# The guest's files are in its memory, twice over while it unpacks them.
timeout "${VM_SECONDS:-600}" "$vm/qemu/usr/bin/qemu-system-aarch64" -M virt -cpu cortex-a72 -smp 2 -m 3G \
    -nodefaults -nic none -display none -serial stdio -no-reboot \
    -kernel "$vm"/guest/boot/vmlinuz-* -initrd "$work/initrd" \
    -append 'console=ttyAMA0 quiet loglevel=1 panic=-1 cryptomgr.notests' </dev/null | sed -u 's#\r##' | tee "$work/log"
grep -qx 'guest status 0' "$work/log"
