# shellcheck shell=bash
# Kubernetes, Helm and CoreDNS. With micromamba the first two come from conda-forge, which takes seconds and gives
# optimised programs. Otherwise all are built from the later versions that tools/go.mod pins.

readonly CONDA_PACKAGES=(kubernetes-server=1.34.3 kubernetes-client=1.34.3 kubernetes-helm=4.2.0)

# run_go VERB ARGUMENT...: every verb gets the same flags, so all share one build cache.
# Without optimisation the build takes about half the time.
run_go() {
  have go || die "the sandbox needs Go; install the version named in $HERE/tools/go.mod, or a later one"
  CGO_ENABLED=0 go -C "$HERE/tools" "$1" -buildvcs=false -trimpath -gcflags='all=-N -l -dwarf=false' "${@:2}"
}

# Prints the folder that holds the programs.
go_tools() {
  local builder=build_from_source name
  [[ -n ${SANDBOX_FROM_SOURCE:-} ]] || ! have micromamba || builder=install_from_conda
  name=tools-$(fingerprint "$HERE"/tools/{go.sum,coredns/main.go} <(echo "$builder ${CONDA_PACKAGES[*]}"))
  cached "$name" "$builder"
  echo "$CACHE/$name"
}

# CoreDNS is built all the same, since conda-forge's is years old.
install_from_conda() {
  local folder=$1
  say "Installing ${CONDA_PACKAGES[*]}, and building CoreDNS. This happens once."
  micromamba create --quiet --yes --prefix "$folder/conda" --override-channels --channel conda-forge \
    "${CONDA_PACKAGES[@]}" || die "micromamba could not install them; set SANDBOX_FROM_SOURCE=1 to build them instead"
  link_into "$folder" "$folder"/conda/bin/{helm,kubectl,kubelet,kube-{apiserver,controller-manager,proxy,scheduler}}
  rm -r "$folder/conda"
  build_go "$folder" ./coredns
}

build_from_source() {
  say "Building Kubernetes, Helm and CoreDNS. This happens once, and takes five to twenty minutes on two cores."
  build_go "$1" tool
}

# build_go FOLDER PACKAGES
build_go() {
  local folder=$1 packages=$2 total version
  total=$(run_go list -deps "$packages" | wc -l)
  version=$(run_go list -m -f '{{.Version}}' k8s.io/kubernetes)
  run_go build -v -o "$folder/" -ldflags "-s -w \
    -X k8s.io/component-base/version.gitVersion=$version \
    -X k8s.io/client-go/pkg/version.gitVersion=$version" "$packages" 2>&1 | show_progress "$total"
}

# Condenses the package names that `go build -v` prints, and passes its other messages on.
show_progress() {
  local total=$1 compiled=0 line
  while IFS= read -r line; do
    if [[ $line == *[[:space:]]* ]]; then
      say "$line"
    elif ((++compiled % 100 == 0)); then
      say "  compiled $compiled of at most $total packages in $SECONDS s"
    fi
  done
}

lint_go() {
  local unformatted
  run_go vet ./...
  unformatted=$("$(go env GOROOT)/bin/gofmt" -l "$HERE/tools")
  [[ -z $unformatted ]] || die "run gofmt -w on: $unformatted"
}
