apiVersion: v2
name: gmu-operator
description: Runs gmu, a replicated, transactional key-value store, from GmuCluster resources
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [database, key-value, transactions, operator]
