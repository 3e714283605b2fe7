apiVersion: v2
name: hashring-operator
description: Consistent hashing as a Kubernetes primitive
type: application
version: 0.1.0
appVersion: "0.1.0"
# The -0 lets versions with a vendor's suffix match.
kubeVersion: ">=1.33.0-0"
keywords: [consistent-hashing, operator, sharding]
annotations:
  artifacthub.io/license: Apache-2.0
