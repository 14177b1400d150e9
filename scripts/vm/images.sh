# What a virtual machine is made of, and how it boots. The caller sets cache and scratch to folders.
#
# QEMU loads a kernel and a small initramfs. That mounts two cached disks, the root and the kernel's
# modules, copies this run's files onto the root, and hands over to systemd. Writes are discarded.

root_packages=systemd,udev,kmod,iproute2,iputils-ping,ethtool,socat,mawk
root_disk=$cache/root-$(cksum <<<"$root_packages" | cut -d' ' -f1).img

# make_disk FOLDER IMAGE leaves 200 MB free, in a sparse file.
make_disk() {
  mke2fs -q -t ext4 -O ^has_journal -d "$1" "$2.new" "$(($(du -sm "$1" | cut -f1) + 200))M" >/dev/null
  mv "$2.new" "$2"
}

# make_root builds a minimal Debian from the sources and download settings of this machine's apt.
make_root() {
  [[ ! -e $root_disk ]] || return 0
  echo "making the virtual machine's root, once"
  # shellcheck disable=SC2016 # apt expands these
  apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Origin: Debian' 'Identifier: Packages' |
    sort -u >"$scratch/sources.list"
  [[ -s $scratch/sources.list ]] || die "apt knows no source of Debian packages: run apt-get update on Debian 12"
  apt-config dump | sed -nE '/^Acquire::(https?::|Check-|Retries)/p' >"$scratch/apt.conf"
  # Its mounts end with the namespace, so that removing the scratch folder cannot reach through one.
  unshare --mount mmdebstrap --variant=essential --architectures=amd64 --include="$root_packages" \
    --aptopt="$scratch/apt.conf" "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$scratch/root" "$scratch/sources.list" \
    </dev/null >"$cache/root.log" 2>&1 || die "mmdebstrap failed: see $cache/root.log"
  rm -rf "$scratch"/root/etc/{apt,resolv.conf,hostname} # these describe this machine
  make_disk "$scratch/root" "$root_disk"
  rm -r "$scratch/root"
}

# make_kernel SERIES unpacks apt's latest kernel of a series such as 6.1, or else KERNEL_DEB.
make_kernel() {
  local series=$1 folder=$cache/linux-$1 tree=$scratch/kernel deb=${KERNEL_DEB:-} package release
  [[ -n $deb || ! -e $folder/modules.img ]] || return 0
  echo "unpacking Linux $series"
  mkdir "$tree"
  if [[ -z $deb ]]; then
    package=$(apt-cache depends linux-image-amd64 "linux-image-$series-amd64" 2>/dev/null |
      awk -v name="linux-image-$series." '$1 == "Depends:" && index($2, name) == 1 && !seen++ {print $2}') || true
    [[ -n $package ]] || die "apt offers no Linux $series: run apt-get update on Debian 12, or set KERNEL_DEB"
    (cd "$tree" && apt-get -qq -o APT::Sandbox::User=root download "$package")
    deb=$(echo "$tree"/*.deb)
  fi
  dpkg-deb --extract "$deb" "$tree"
  [[ -d $tree/lib ]] || ln -s usr/lib "$tree/lib"
  release=$(ls "$tree/lib/modules")
  depmod --basedir "$tree" "$release"

  rm -rf "$folder"
  mkdir -p "$folder/early"
  cp "$tree/boot/vmlinuz-$release" "$folder/vmlinuz"
  # The modules that reach the disks, numbered in the order of loading.
  modprobe --dirname "$tree" --set-version "$release" --config /dev/null --show-depends --all \
    virtio_pci virtio_blk crc32c_generic ext4 |
    awk '$1 == "insmod" && !/crc32c-intel/ && !seen[$2]++ {printf "%02d %s\n", ++n, $2}' |
    while read -r number module; do xz -dcf "$module" >"$folder/early/$number.ko"; done
  make_disk "$tree/lib/modules" "$folder/modules.img"
  rm -r "$tree"
}

# prepare_boot SERIES COMMAND... sets the array qemu to a command that boots a machine without cards.
# The machine runs COMMAND in /opt/vm, which holds these scripts and $scratch/files, and then ends.
prepare_boot() {
  local folder=$cache/linux-$1 tree=$scratch/initramfs
  shift
  rm -rf "$tree"
  mkdir -p "$tree"/{bin,dev,root,files/opt/vm,files/etc/systemd/system}
  cp "$(command -v busybox)" "$tree/bin"
  cp scripts/vm/init "$tree"
  cp -r "$folder/early" "$tree"
  cp -r scripts/vm/. "$scratch/files/." "$tree/files/opt/vm"
  cat >"$tree/files/etc/systemd/system/checks.service" <<END
[Service]
Type=oneshot
WorkingDirectory=/opt/vm
ExecStart=env $*
StandardOutput=tty
TTYPath=/dev/ttyS0

[Unit]
SuccessAction=reboot-immediate
FailureAction=reboot-immediate
END
  (cd "$tree" && find . | cpio --quiet -o -H newc) >"$scratch/initramfs.cpio"

  # Without udev's scan of the hardware, which is slow under emulation, a module loads only on demand.
  local options='console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests net.ifnames=0'
  options+=' systemd.unit=checks.service systemd.show_status=0 systemd.mask=systemd-udev-trigger.service'
  # The CPU lacks cmpxchg16b. With it, under QEMU 7.2, Linux 6.12 can die of a double fault in its
  # allocator, with bits of a pointer in the flags register.
  # shellcheck disable=SC2034,SC2054 # for the caller; the commas are QEMU's
  qemu=(timeout --foreground 1800 qemu-system-x86_64 -nodefaults -nic none -display none -serial stdio -no-reboot -m 1024
    -cpu qemu64,-cx16 -kernel "$folder/vmlinuz" -initrd "$scratch/initramfs.cpio" -append "$options"
    -drive "file=$root_disk,format=raw,if=virtio,snapshot=on"
    -drive "file=$folder/modules.img,format=raw,if=virtio,readonly=on")
}
