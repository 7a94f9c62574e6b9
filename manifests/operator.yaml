# Generated from charts/gmu-operator by manifests/generate. Do not edit.
apiVersion: v1
kind: Namespace
metadata:
  name: gmu-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gmu-operator
  namespace: "gmu-system"
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gmu-operator:gmu-system
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
rules:
  # What the operator may do in the namespaces that it manages.
  - apiGroups: [gmu.io]
    resources: [gmuclusters, gmubackups]
    verbs: [get, list, watch]
  - apiGroups: [gmu.io]
    resources: [gmuclusters/status, gmubackups/status]
    verbs: [patch]
  # Some clusters ask for this before an object may name a GmuCluster as its owner,
  # and for "delete" on an existing object before it may be adopted.
  - apiGroups: [gmu.io]
    resources: [gmuclusters/finalizers, gmubackups/finalizers]
    verbs: [update]
  - apiGroups: [apps]
    resources: [statefulsets, deployments]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [update]
  - apiGroups: [batch]
    resources: [jobs, cronjobs]
    verbs: [get, list, watch, create, patch, update, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  # Each cluster's tokens and certificates. RBAC cannot narrow this to the Secrets with the operator's label.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services, serviceaccounts]
    verbs: [get, list, watch, create, patch, delete]
  # The nodes need "update" on their view, and the operator can grant only what it has.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, patch, delete, update]
  - apiGroups: [""]
    resources: [pods, persistentvolumeclaims]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gmu-operator:gmu-system:nodes
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gmu-operator:gmu-system:view
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [gmu.io]
    resources: [gmuclusters, gmuclusters/scale, gmuclusters/status, gmubackups, gmubackups/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gmu-operator:gmu-system:edit
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [gmu.io]
    resources: [gmuclusters, gmuclusters/scale, gmubackups]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: gmu-operator:gmu-system
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: gmu-operator:gmu-system
subjects:
  - kind: ServiceAccount
    name: gmu-operator
    namespace: "gmu-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: gmu-operator:gmu-system:nodes
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: gmu-operator:gmu-system:nodes
subjects:
  - kind: ServiceAccount
    name: gmu-operator
    namespace: "gmu-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gmu-operator:gmu-system:lease
  namespace: "gmu-system"
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [gmu-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gmu-operator:gmu-system:lease
  namespace: "gmu-system"
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: gmu-operator:gmu-system:lease
subjects:
  - kind: ServiceAccount
    name: gmu-operator
    namespace: "gmu-system"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gmu-operator
  namespace: "gmu-system"
  labels:
    app.kubernetes.io/name: gmu-operator
    app.kubernetes.io/instance: "gmu-operator"
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: gmu-operator
      app.kubernetes.io/instance: "gmu-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: gmu-operator
        app.kubernetes.io/name: gmu-operator
        app.kubernetes.io/version: 0.2.0
    spec:
      serviceAccountName: gmu-operator
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: "gmu:0.2.0"
          imagePullPolicy: IfNotPresent
          command:
            - /usr/local/bin/gmu-operator
            - "--node-image=gmu:0.2.0"
            - --node-image-pull-policy=IfNotPresent
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: RUST_LOG
              value: info
          ports:
            - name: http
              containerPort: 8080
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
