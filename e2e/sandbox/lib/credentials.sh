# shellcheck shell=bash
# A certificate authority, the API server's certificate, and one administrator that all components act as.

readonly PKI=$STATE/pki

create_credentials() {
  mkdir "$PKI"
  certificate ca "/CN=$NAME" -addext basicConstraints=critical,CA:TRUE -addext keyUsage=keyCertSign
  leaf_certificate apiserver /CN=kube-apiserver -addext extendedKeyUsage=serverAuth \
    -addext "subjectAltName=IP:$CONTROL_IP,IP:$API_SERVICE_IP,DNS:kubernetes.default.svc,DNS:kubernetes.default.svc.cluster.local"
  leaf_certificate admin /O=system:masters/CN=admin -addext extendedKeyUsage=clientAuth
  new_key service-accounts
  openssl pkey -in "$PKI/service-accounts.key" -pubout -out "$PKI/service-accounts.pub"
  (umask 077 && render kubeconfig.yaml >"$STATE/kubeconfig")
}

new_key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$PKI/$1.key"; }

# certificate NAME SUBJECT OPTION... The system's OpenSSL configuration would make each one an authority.
certificate() {
  new_key "$1"
  openssl req -x509 -config /dev/null -days 365 -key "$PKI/$1.key" -out "$PKI/$1.crt" -subj "$2" "${@:3}"
}

leaf_certificate() { certificate "$@" -CA "$PKI/ca.crt" -CAkey "$PKI/ca.key"; }

# kubectl as the administrator, whatever the caller's own configuration says.
kube() {
  inside env -i HOME="$STATE" "$STATE/bin/kubectl" --kubeconfig "$STATE/kubeconfig" --request-timeout 60s "$@"
}
