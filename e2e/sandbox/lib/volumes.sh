# shellcheck shell=bash
# Pools of local PersistentVolumes, which, unlike hostPath ones, honour a pod's fsGroup.
# A volume is a folder named <storage class>-<number>. Its capacity is not enforced, except that a volume of the class
# `small` is a file system in memory, which can be filled.

readonly SMALL_VOLUMES=(small-{1..80})

# Before any node starts, since a node sees only the mounts that were there then.
mount_small_volumes() {
  local folder
  for folder in "${SMALL_VOLUMES[@]/#/$STATE/volumes/}"; do
    mount --mkdir -t tmpfs -o size=256m tmpfs "$folder"
  done
}

unmount_small_volumes() { umount --quiet --lazy "${SMALL_VOLUMES[@]/#/$STATE/volumes/}" 2>/dev/null || true; }

create_volumes() {
  kube create --filename "$HERE/config/storage-classes.yaml" >/dev/null
  add_volumes standard-{1..400} fixed-{1..40} "${SMALL_VOLUMES[@]}"
}

add_volumes() {
  local volume template
  mkdir -p "${@/#/$STATE/volumes/}"
  template=$(render volume.yaml)
  for volume; do
    local manifest=${template//@VOLUME@/$volume}
    printf -- '---\n%s\n' "${manifest//@CLASS@/${volume%-*}}"
  done | kube create --validate=false --filename - >/dev/null
}

recycle_volumes() {
  local names released
  names=$(kube get persistentvolumes --selector understudy.dev/sandbox-pool \
    --output jsonpath='{range .items[?(@.status.phase=="Released")]}{.metadata.name}{"\n"}{end}')
  [[ -n $names ]] || return 0
  mapfile -t released <<<"$names"
  kube delete persistentvolumes --timeout 120s "${released[@]}" >/dev/null
  find "${released[@]/#/$STATE/volumes/}" -mindepth 1 -delete
  add_volumes "${released[@]}"
  say "Returned ${#released[@]} volumes to the pool"
}
