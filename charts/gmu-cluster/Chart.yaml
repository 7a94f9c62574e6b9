apiVersion: v2
name: gmu-cluster
description: One gmu cluster and its backups. It needs the chart gmu-operator
type: application
version: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [database, key-value, transactions]
