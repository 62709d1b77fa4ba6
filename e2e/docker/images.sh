# shellcheck shell=bash
# The images of compose.yaml, and stand-ins for the Dockerfile's base images, made without a registry.

make_images() {
  local root=$WORK/root
  docker load --quiet --input "$WORK/zookeeper.tar" >&2
  if [[ -n ${UNDERSTUDY_BIN_DIR:-} ]]; then
    new_root "$root"
    install -t "$root/usr/local/bin" "${PROGRAMS[@]/#/$UNDERSTUDY_BIN_DIR/}"
    install -d -o 65532 -g 65532 "$root/data"
    add_libraries "$root" "$root"/usr/local/bin/*
    tar -C "$root" -c . | docker import --change 'USER 65532:65532' - understudy:compose >&2
    return
  fi
  say "Making the base images"
  new_root "$root"
  add_libraries "$root" "$(rustc --print sysroot)/bin/cargo"
  tar -C "$root" -c . | docker import - runtime-base >&2
  make_build_image
  docker build --network none --build-arg BUILD_IMAGE=build-base --build-arg RUNTIME_IMAGE=runtime-base \
    --tag understudy:compose "$CHECKOUT" >&2
}

# The build has no network, so its image carries the crates.
vendor_crates() {
  mkdir -p "$WORK/build/.cargo"
  cargo vendor --quiet --locked --manifest-path "$CHECKOUT/Cargo.toml" "$WORK/build/vendor" >/dev/null
  printf '[source.crates-io]\nreplace-with = "vendored"\n[source.vendored]\ndirectory = "/vendor"\n' \
    >"$WORK/build/.cargo/config.toml"
}

# Like the official one: Debian with a C compiler, and Rust.
make_build_image() {
  local root=$WORK/build sysroot folder
  sysroot=$(rustc --print sysroot)
  install -d -m 1777 "$root/tmp"
  for folder in bin lib lib64 sbin; do
    mkdir -p "$root/usr/$folder"
    ln -s "usr/$folder" "$root/$folder"
  done
  package_files coreutils dash gcc libc6-dev |
    tar -C / -c --no-recursion --ignore-failed-read --files-from - 2>/dev/null | tar -C "$root" -x --keep-directory-symlink
  ln -s gcc "$root/usr/bin/cc"
  ln -sf dash "$root/usr/bin/sh"
  mkdir "$root/rust"
  cp -a "$sysroot/bin" "$sysroot/lib" "$root/rust"
  tar -C "$root" -c . | docker import --change 'ENV PATH=/rust/bin:/usr/bin' - build-base >&2
  rm -r "$root"
}

# package_files PACKAGE...: the installed files of the packages and of all that they depend on, without manuals.
package_files() {
  apt-cache depends --recurse --installed --important "$@" | grep '^[a-z]' | sort -u |
    { xargs dpkg-query --listfiles 2>/dev/null || true; } | # An alternative may not be installed.
    grep -E '^/(usr/)?(bin|include|lib|lib64|libexec)/' | cut -c2-
}
