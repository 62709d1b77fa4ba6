# A claim of this class can ask for more, though nothing grows its volume.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: standard
  annotations: {storageclass.kubernetes.io/is-default-class: "true"}
provisioner: kubernetes.io/no-provisioner
allowVolumeExpansion: true
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: fixed
provisioner: kubernetes.io/no-provisioner
allowVolumeExpansion: false
---
# Each of its volumes is a file system of 256 MiB.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: small
provisioner: kubernetes.io/no-provisioner
