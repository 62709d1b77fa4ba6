apiVersion: v2
name: understudy
description: The operator of Understudy, a replicated key-value store with hot standbys
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
keywords: [database, key-value, operator]
annotations:
  artifacthub.io/license: Apache-2.0
  artifacthub.io/operator: "true"
