# shellcheck shell=bash
# What the sandbox needs of the machine.

# Unpacked into the cache: installing them would start daemons, and can displace Docker's packages.
readonly UNPACKED_PACKAGES=(busybox-static containerd containernetworking-plugins etcd-server prometheus runc zookeeper)

install_packages() { apt_install binutils conntrack iproute2 iptables jq libseccomp2 nftables openssl; }

require_root() {
  [[ -f /etc/debian_version ]] ||
    die "the sandbox is made from Debian's packages, and this is not Debian; use a Debian virtual machine"
  ((EUID == 0)) ||
    die "the sandbox needs root to make namespaces, cgroups and mounts; run it on a disposable machine"
}

# Holds a lock until the script exits, so that two commands never change the cluster at once.
take_control() {
  require_root
  PATH=$PATH:$SYSTEM_PATH
  exec 9>"/run/lock/$NAME"
  flock --nonblock 9 && return
  say "Waiting for another sandbox command to finish"
  flock --wait 3600 9 || die "another sandbox command has been running for an hour"
}

# Prints the folder that holds the unpacked packages.
debian_files() {
  local key
  key=debian-$(fingerprint /etc/debian_version <(echo "${UNPACKED_PACKAGES[*]}"))
  cached "$key" unpack_packages
  echo "$CACHE/$key"
}

unpack_packages() {
  local folder=$1 packages=("${UNPACKED_PACKAGES[@]}") archive
  say "Unpacking ${UNPACKED_PACKAGES[*]}"
  apt_get update || say "Carrying on with the package lists at hand"
  # Part of the prometheus package until Debian 13.
  [[ -z $(apt-cache search --names-only '^promtool$') ]] || packages+=(promtool)
  # apt's own download user cannot reach root's cache folder.
  (cd "$folder" && apt_get -o APT::Sandbox::User=root download "${packages[@]}")
  for archive in "$folder"/*.deb; do
    dpkg-deb --extract "$archive" "$folder"
    rm "$archive"
  done
}

# link_into FOLDER FILE...: hard links where possible, so the cluster outlives a cleared cache at no cost.
link_into() {
  mkdir -p "$1"
  cp --link --force --target-directory "$@" 2>/dev/null || cp --remove-destination --target-directory "$@"
}

# install_programs GO_TOOLS DEBIAN_FILES. Only bin/ goes on the path of `sandbox exec`.
install_programs() {
  local go=$1 debian=$2
  link_into "$STATE/bin" "$go"/{kubectl,helm} "$debian"/usr/bin/{prometheus,promtool}
  link_into "$STATE/sbin" "$go"/{kube-*,kubelet,coredns} "$debian"/usr/bin/{containerd*,ctr,etcd} \
    "$debian"/usr/*bin/runc
  link_into "$STATE/cni" "$debian"/usr/lib/cni/{bridge,host-local,loopback}
}
