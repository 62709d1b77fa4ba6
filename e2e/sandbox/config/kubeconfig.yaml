apiVersion: v1
kind: Config
current-context: sandbox
contexts:
  - name: sandbox
    context: {cluster: sandbox, user: admin}
clusters:
  - name: sandbox
    cluster:
      server: "https://@CONTROL_HOST@:6443"
      certificate-authority: "@STATE@/pki/ca.crt"
users:
  - name: admin
    user:
      client-certificate: "@STATE@/pki/admin.crt"
      client-key: "@STATE@/pki/admin.key"
