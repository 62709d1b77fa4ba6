# shellcheck shell=bash
# Single-layer images, packed from this machine's files.

# pack_image ROOT ARCHIVE CONFIG_JSON TAG...: turns a folder into an archive as `docker save` writes them.
# Fixed times and order give unchanged files the same digest, so reloading them stores nothing new.
pack_image() {
  local root=$1 archive=$2 config=$3 parts=$1.parts digest
  shift 3
  mkdir "$parts"
  tar -C "$root" --sort=name --mtime=@0 --numeric-owner -cf "$parts/layer.tar" .
  digest=$(openssl dgst -sha256 -r "$parts/layer.tar")
  jq -n --argjson config "$config" --arg arch "$(dpkg --print-architecture)" --arg layer "sha256:${digest%% *}" \
    '{os: "linux", architecture: $arch, config: $config, rootfs: {type: "layers", diff_ids: [$layer]}}' \
    >"$parts/config.json"
  jq -n '[{Config: "config.json", Layers: ["layer.tar"], RepoTags: $ARGS.positional}]' --args "$@" \
    >"$parts/manifest.json"
  tar -C "$parts" -cf "$archive" manifest.json config.json layer.tar
  rm -r "$root" "$parts"
}

new_root() {
  rm -rf "$1" "$1.parts"
  install -d "$1" "$1"/{bin,etc,usr/local/bin}
  install -d -m 1777 "$1/tmp"
  echo 'root:x:0:0::/:/bin/sh' >"$1/etc/passwd"
  echo 'root:x:0:' >"$1/etc/group"
}

# add_libraries ROOT FILE...: copies in the loader and the shared libraries that the files need.
add_libraries() {
  local root=$1 library
  shift
  # ldd fails on a static program, which needs nothing.
  { ldd "$@" 2>/dev/null || true; } | sed -nE 's|^\t(.* => )?(/.*) \(0x.*|\2|p' | sort -u |
    while IFS= read -r library; do
      [[ $library == "$root"/* ]] || install -D "$library" "$root$library"
    done
}

# add_busybox ROOT DEBIAN_FILES
add_busybox() {
  local root=$1 applet
  install "$(find "$2" -type f -path '*/bin/busybox')" "$root/bin/busybox"
  for applet in $("$root/bin/busybox" --list); do
    [[ -e $root/bin/$applet ]] || ln -s busybox "$root/bin/$applet"
  done
}

# build_pause_image DEBIAN_FILES: the image that holds each pod's namespaces open.
build_pause_image() {
  local root=$STATE/images/root
  new_root "$root"
  add_busybox "$root" "$1"
  pack_image "$root" "$STATE/images/pause.tar" '{"User": "65535", "Entrypoint": ["/bin/sleep", "inf"]}' pause:1
}

product_version() {
  sed -n '/^\[workspace\.package\]/,/^\[/s/^version *= *"\([^"]*\)".*/\1/p' "$CHECKOUT/Cargo.toml" | grep . ||
    die "$CHECKOUT/Cargo.toml has no version under [workspace.package]"
}

# Prints the folder that holds the product's programs.
product_programs() {
  if [[ -n ${UNDERSTUDY_BIN_DIR:-} ]]; then
    echo "$UNDERSTUDY_BIN_DIR"
    return
  fi
  have cargo || die "cargo is needed to build ${PROGRAMS[*]}; install Rust, or set UNDERSTUDY_BIN_DIR"
  # A compiler cache that cargo starts must not inherit the lock.
  (
    cd "$CHECKOUT" || exit
    cargo build --release --locked "${PROGRAMS[@]/#/--bin=}" >&2
    cargo metadata --format-version 1 --no-deps | jq -r '.target_directory + "/release"'
  ) 9>&-
}

# pack_programs FOLDER ARCHIVE TAG...
pack_programs() {
  local root=$STATE/images/root folder=$1 program
  new_root "$root"
  for program in "${PROGRAMS[@]}"; do
    [[ -x $folder/$program ]] || die "$folder has no program named $program"
    install "$folder/$program" "$root/usr/local/bin"
  done
  add_libraries "$root" "$root"/usr/local/bin/*
  pack_image "$root" "$2" '{"User": "65532:65532", "Env": ["PATH=/usr/local/bin"]}' "${@:3}"
}

# The second tag gives rollout tests something to roll to.
build_product_image() {
  local version folder
  version=$(product_version)
  folder=$(product_programs)
  pack_programs "$folder" "$STATE/images/product.tar" "understudy:$version" "understudy:$version-next"
}

reload_product_image() {
  load_into_running_nodes "$STATE/images/product.tar"
  say "Loaded understudy:$(product_version). Running containers keep the old image until they restart."
}

# load_programs FOLDER TAG
load_programs() {
  [[ $2 =~ ^[[:alnum:]][[:alnum:]._-]*$ ]] || die "'$2' is not an image's tag"
  pack_programs "$1" "$STATE/images/product-$2.tar" "understudy:$2"
  load_into_running_nodes "$STATE/images/product-$2.tar"
}

# A stopped node loads every image when it boots.
load_into_running_nodes() {
  local node
  for node in $(node_names); do
    if node_is_running "$node"; then
      load_image "$node" "$1"
    fi
  done
}

load_image() { node_ctr "$1" images import "$2" >/dev/null; }
