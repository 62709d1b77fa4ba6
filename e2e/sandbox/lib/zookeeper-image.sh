# shellcheck shell=bash
# A stand-in for the official zookeeper:3.9 image, with its paths, owners, environment and lack of a USER.
# It has no entrypoint script, admin server or anonymous volumes, and its utilities are BusyBox's.

readonly JAVA_MODULES=(
  java.logging java.naming java.security.jgss java.security.sasl java.xml
  jdk.crypto.ec jdk.management jdk.management.agent jdk.unsupported
)

# Prints the path of the image's archive.
zookeeper_image() {
  local name
  name=zookeeper-image-$(fingerprint "$HERE"/lib/{images,zookeeper-image}.sh "$HERE"/zookeeper-image/* \
    "$HERE"/../zookeeper/*)
  cached "$name" build_zookeeper_image
  echo "$CACHE/$name/zookeeper.tar"
}

build_zookeeper_image() {
  local root=$1/root debian
  say "Building the ZooKeeper image"
  debian=$(debian_files)
  new_root "$root"
  # In the official image, as in Debian, `sh` is dash and knows none of bash's extensions.
  install /bin/bash "$root/bin/bash"
  install /bin/dash "$root/bin/sh"
  add_libraries "$root" /bin/bash /bin/dash
  add_busybox "$root" "$debian"
  install -d "$root/usr/bin"
  ln -s /bin/env /bin/bash "$root/usr/bin"
  add_java "$root"
  add_zookeeper "$root" "$debian"
  pack_image "$root" "$1/zookeeper.tar" "$(<"$HERE/zookeeper-image/config.json")" zookeeper:3.9
}

add_java() {
  local root=$1 home=$1/opt/java/openjdk
  apt_install default-jdk-headless
  /usr/lib/jvm/default-java/bin/jlink --strip-debug --no-header-files --no-man-pages \
    --add-modules "$(IFS=, && echo "${JAVA_MODULES[*]}")" --output "$home"
  # The class archive shortens every start of the JVM.
  "$home/bin/java" -Xshare:dump >/dev/null
  add_libraries "$root" "$home/bin/java" "$home"/lib/{,server/}*.so
}

add_zookeeper() {
  local root=$1 debian=$2 home=$1/apache-zookeeper-bin installed
  installed=$("$HERE/../zookeeper/install")
  install -D -t "$home/bin" "$debian"/usr/share/zookeeper/bin/{zkServer,zkCli}.sh "$HERE/zookeeper-image/zkEnv.sh"
  install -D -m 644 -t "$home/lib" "$installed"/lib/*
  # Logging is configured from /conf alone, so that mounting over it has the effect it has on the real image.
  rm "$home/lib/logging.jar"
  install -d -o 1000 -g 1000 "$root"/{conf,data,datalog,logs}
  install -m 644 -o 1000 -g 1000 -t "$root/conf" "$installed/conf/logback.xml" "$HERE/zookeeper-image/zoo.cfg"
  echo 'zookeeper:x:1000:1000::/home/zookeeper:/bin/sh' >>"$root/etc/passwd"
  echo 'zookeeper:x:1000:' >>"$root/etc/group"
}
