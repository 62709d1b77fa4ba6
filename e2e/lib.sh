# shellcheck shell=bash
# Helpers shared by the scripts under e2e/. Messages go to stderr, so that stdout carries only results.

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/understudy

say() { printf '%s\n' "$*" >&2; }

die() {
  say "error: $*"
  exit 1
}

have() { command -v "$1" >/dev/null; }

# wait_for SECONDS COMMAND...: retries until the command succeeds, and fails when the time is up.
wait_for() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

# fingerprint FILE...: a short hash of the files' contents, for cache keys.
fingerprint() { cat "$@" | sha256sum | cut -c1-16; }

# cached NAME BUILDER: makes $CACHE/NAME by `BUILDER FOLDER` unless it is there.
# The folder appears only when it is complete, and concurrent callers wait for the first.
cached() {
  local folder=$CACHE/$1 builder=$2
  [[ -d $folder ]] && return
  mkdir -p "$CACHE"
  (
    if ! flock --nonblock 8; then
      say "Waiting for another process to finish $folder"
      flock --wait 3600 8 || die "$folder was not finished within an hour"
    fi
    [[ -d $folder ]] && exit
    rm -rf "$folder.partial"
    mkdir "$folder.partial"
    "$builder" "$folder.partial" >&2
    mv "$folder.partial" "$folder"
  ) 8>"$folder.lock"
}

apt_get() {
  DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 -o DPkg::Lock::Timeout=600 "$@" >&2
}

# apt_install PACKAGE...: installs those that are missing, or says how to.
apt_install() {
  local package missing=()
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)) || ! have apt-get; then
    die "install these Debian packages, or your system's equivalents, and try again: ${missing[*]}"
  fi
  say "Installing ${missing[*]}"
  # `update` does not wait for its lock, and the lists at hand may well do.
  apt_get update || say "Carrying on with the package lists at hand"
  apt_get install -y --no-install-recommends "${missing[@]}"
}
