# shellcheck shell=bash
# Kubernetes, Helm and CoreDNS, built from the modules that tools/go.mod pins.

# run_go VERB ARGUMENT...: every verb gets the same flags, so all share one build cache.
# Without optimisation the build takes about half the time, and the programs are fast enough.
run_go() {
  have go || die "Go is needed to build Kubernetes; install the version named in $HERE/tools/go.mod, or a later one"
  CGO_ENABLED=0 go -C "$HERE/tools" "$1" -buildvcs=false -trimpath -gcflags='all=-N -l -dwarf=false' "${@:2}"
}

# Prints the folder that holds the programs.
go_tools() {
  local name
  name=tools-$(fingerprint "$HERE"/tools/{go.sum,coredns/main.go})
  cached "$name" build_go_tools
  echo "$CACHE/$name"
}

build_go_tools() {
  local folder=$1 total version
  say "Building Kubernetes, Helm and CoreDNS. This happens once, and takes five to ten minutes on two cores."
  total=$(run_go list -deps tool | wc -l)
  version=$(run_go list -m -f '{{.Version}}' k8s.io/kubernetes)
  run_go build -v -o "$folder/" -ldflags "-s -w \
    -X k8s.io/component-base/version.gitVersion=$version \
    -X k8s.io/client-go/pkg/version.gitVersion=$version" tool 2>&1 | show_progress "$total"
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
