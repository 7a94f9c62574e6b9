# Generated from the types in crds/src by manifests/generate. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gmuclusters.gmu.io
spec:
  group: gmu.io
  names:
    kind: GmuCluster
    plural: gmuclusters
    shortNames:
    - gmu
    singular: gmucluster
  scope: Namespaced
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A replicated, transactional key-value store.
        properties:
          spec:
            description: The desired state of the cluster. Every field has a default.
            properties:
              acceptDataLoss:
                description: "Gives up the latest writes to the partitions that were lost at this epoch: each goes on from its newest stale copy, or empty if it has none. The Available condition names the epoch when partitions are lost."
                format: int64
                minimum: 0.0
                type: integer
              affinity:
                description: >-
                  The pods' affinity. Unless it has a podAntiAffinity, pods prefer different
                  Kubernetes nodes.
                properties:
                  nodeAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            preference:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - preference
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        properties:
                          nodeSelectorTerms:
                            items:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            type: array
                        required:
                        - nodeSelectorTerms
                        type: object
                    type: object
                  podAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                  podAntiAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                type: object
              autoscaling:
                description: >-
                  Adds storage nodes as the data grows, and removes them as it shrinks. Leave it
                  out for a fixed number.
                properties:
                  maxReplicas:
                    description: The most storage nodes that the operator runs for the sake of the data.
                    format: int32
                    maximum: 128.0
                    minimum: 1.0
                    type: integer
                  shrinkAfter:
                    description: >-
                      How long the cluster must have had a node to spare before it shrinks, from 10s
                      to 168h. Leave it out for 5m.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - rule: >-
                        self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                        duration('10s') && duration(self) <= duration('168h')
                      message: must be a duration from 10s to 168h, such as 5m
                  targetMemoryPercent:
                    default: 60
                    description: How much of its room for data the fullest node may use.
                    format: int32
                    maximum: 90.0
                    minimum: 10.0
                    type: integer
                required:
                - maxReplicas
                type: object
              cache:
                default:
                  strategy: Adaptive
                  batchInterval: 50ms
                  maxStaleness: 1s
                  maxSize: 256Mi
                  leases: true
                description: Each node's cache of the keys that it does not hold. Changes restart no pod.
                properties:
                  batchInterval:
                    default: 50ms
                    description: "The interval of Batch, and where Adaptive starts: 1ms to 10s. Keep it well below maxStaleness."
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - rule: >-
                        self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                        duration('1ms') && duration(self) <= duration('10s')
                      message: must be a duration from 1ms to 10s, such as 50ms
                  leases:
                    default: true
                    description: Whether read leases let fresh reads use the cache. They never make a read stale.
                    type: boolean
                  maxSize:
                    default: 256Mi
                    description: The size of each node's cache.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - rule: >-
                        isQuantity(self) && !quantity(self).isLessThan(quantity('1Ki')) &&
                        !quantity(self).isGreaterThan(quantity('1Pi'))
                      message: must be a size from 1Ki to 1Pi, such as 256Mi
                  maxStaleness:
                    default: 1s
                    description: The most that a cached transaction may lag behind, from 1ms to 10s.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - rule: >-
                        self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                        duration('1ms') && duration(self) <= duration('10s')
                      message: must be a duration from 1ms to 10s, such as 500ms
                  strategy:
                    default: Adaptive
                    description: "When a node tells its peers which keys changed: as each link finds best (Adaptive), after every commit (Eager), at an interval (Batch), or only with the reply to a read (Lazy). None turns the cache off."
                    enum:
                    - None
                    - Eager
                    - Batch
                    - Lazy
                    - Adaptive
                    type: string
                type: object
              cacheTier:
                description: >-
                  Stateless cache members behind the Service NAME-cache. They take the storage
                  nodes' pod settings, but for resources, podTemplate, pod affinities and spread
                  constraints. Leave it out for none.
                properties:
                  owners:
                    description: "Under RamDur: how many of them own a share of the keys. The rest only cache. Leave it out for all."
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
                  podTemplate:
                    description: >-
                      Merged over the operator's template of their pods. The member's container is
                      named gmu.
                    properties:
                      metadata:
                        properties:
                          annotations:
                            additionalProperties:
                              type: string
                            type: object
                          labels:
                            additionalProperties:
                              type: string
                            type: object
                        type: object
                      spec:
                        properties:
                          containers:
                            items:
                              properties:
                                command:
                                  items:
                                    type: string
                                  type: array
                                image:
                                  type: string
                                name:
                                  maxLength: 63
                                  type: string
                                resources:
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                              required:
                              - name
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            maxItems: 32
                            type: array
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                    type: object
                    x-kubernetes-validations:
                    - rule: "!has(self.spec) || !has(self.spec.containers) || self.spec.containers.all(it, it.name == 'gmu' ? !has(it.image) && !has(it.command) && !has(it.resources) : has(it.image))"
                      message: >-
                        a sidecar needs an image, and the container gmu takes its image, command and
                        resources from the spec
                  replicas:
                    description: >-
                      How many to run. Leave it out to let an autoscaler, or kubectl scale, set it on
                      the Deployment.
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
                  resources:
                    default:
                      limits:
                        memory: 1Gi
                      requests:
                        cpu: 100m
                    description: Each member's CPU and memory. Its cache takes about half of the memory limit.
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - rule: "!(has(self.requests) && 'cpu' in self.requests && has(self.limits) && 'cpu' in self.limits) || !(type(self.requests['cpu']) == string ? quantity(self.requests['cpu']) : quantity('0').add(int(self.requests['cpu']))).isGreaterThan((type(self.limits['cpu']) == string ? quantity(self.limits['cpu']) : quantity('0').add(int(self.limits['cpu']))))"
                      message: the request for cpu cannot be above its limit
                    - rule: "!(has(self.requests) && 'memory' in self.requests && has(self.limits) && 'memory' in self.limits) || !(type(self.requests['memory']) == string ? quantity(self.requests['memory']) : quantity('0').add(int(self.requests['memory']))).isGreaterThan((type(self.limits['memory']) == string ? quantity(self.limits['memory']) : quantity('0').add(int(self.limits['memory']))))"
                      message: the request for memory cannot be above its limit
                    - rule: "!(has(self.limits) && 'memory' in self.limits) || !(type(self.limits['memory']) == string ? quantity(self.limits['memory']) : quantity('0').add(int(self.limits['memory']))).isLessThan(quantity('32Mi'))"
                      message: the memory limit must be at least 32Mi
                type: object
              durability:
                default: Sync
                description: "When a commit reaches the disk: before it is acknowledged (Sync), shortly after (Async), or never (None). It cannot change to or from None."
                enum:
                - Sync
                - Async
                - None
                type: string
                x-kubernetes-validations:
                - rule: (self == 'None') == (oldSelf == 'None')
                  message: "durability cannot change to or from None: export the data and import it into a new cluster"
              eviction:
                description: Which keys a full node deletes.
                enum:
                - None
                - Volatile
                - All
                type: string
              failoverAfter:
                description: >-
                  How long a node may be silent before the others go on without it, from 500ms to
                  60s. Leave it out for 2s.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - rule: >-
                    self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                    duration('500ms') && duration(self) <= duration('60s')
                  message: must be a duration from 500ms to 60s, such as 800ms
              hibernate:
                default: false
                description: >-
                  Stops every pod, and keeps the volumes. The cluster wakes with its data when
                  this is turned off.
                type: boolean
              holdVersion:
                default: false
                description: >-
                  Keeps the cluster's version as it is, so that an upgrade can be undone.
                  Features of the new release that need the next version wait meanwhile.
                type: boolean
              image:
                description: >-
                  The nodes' image. By default, the one that the operator offered when the
                  cluster first ran, so that upgrading the operator restarts no storage pod.
                maxLength: 1024
                type: string
                x-kubernetes-validations:
                - rule: self.matches('^[!-~]+$')
                  message: must name an image, without spaces; leave it out for the default
              imagePullPolicy:
                description: When the kubelet pulls an image.
                enum:
                - Always
                - IfNotPresent
                - Never
                type: string
              imagePullSecrets:
                description: The Secrets to pull the image with.
                items:
                  properties:
                    name:
                      type: string
                  required:
                  - name
                  type: object
                type: array
              isolation:
                description: What an interactive transaction is protected from.
                enum:
                - ReadCommitted
                - RepeatableRead
                - WriteSkewCheck
                - UpdateSerializable
                - Serializable
                type: string
              lockTimeout:
                description: >-
                  How long a commit waits for a lock under TwoPhase, from 1ms to 10s. Leave it
                  out for 10s.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - rule: >-
                    self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                    duration('1ms') && duration(self) <= duration('10s')
                  message: must be a duration from 1ms to 10s, such as 100ms
              logLevel:
                default: info
                description: The least severe messages that nodes log.
                enum:
                - error
                - warn
                - info
                - debug
                - trace
                type: string
              minCopies:
                description: >-
                  Refuses a write while fewer nodes than this hold its key in sync. With three
                  copies, 2 keeps every acknowledged write on two disks. Leave it out for 1.
                format: int32
                minimum: 1.0
                type: integer
              multicast:
                description: The form of TOM's multicast.
                enum:
                - TwoStep
                - ThreeStep
                type: string
              nodeSelector:
                additionalProperties:
                  type: string
                description: The labels that a Kubernetes node must have to run the pods.
                type: object
              paused:
                default: false
                description: >-
                  Stops the operator from changing anything but the status. Nodes keep serving
                  and failing over.
                type: boolean
              podAnnotations:
                additionalProperties:
                  type: string
                description: More annotations for the pods.
                type: object
              podLabels:
                additionalProperties:
                  type: string
                description: More labels for the pods.
                type: object
                x-kubernetes-validations:
                - rule: "['name', 'instance', 'component', 'managed-by'].all(k, !(('app.kubernetes.io/' + k) in self))"
                  message: the operator sets app.kubernetes.io/name, instance, component and managed-by
              podSecurityContext:
                description: >-
                  The pods' security context. By default they run as user and group 65532. Give
                  an empty object where the platform assigns the user.
                properties:
                  appArmorProfile:
                    properties:
                      localhostProfile:
                        type: string
                      type:
                        type: string
                    required:
                    - type
                    type: object
                  fsGroup:
                    format: int64
                    type: integer
                  fsGroupChangePolicy:
                    type: string
                  runAsGroup:
                    format: int64
                    type: integer
                  runAsNonRoot:
                    type: boolean
                  runAsUser:
                    format: int64
                    type: integer
                  seLinuxChangePolicy:
                    type: string
                  seLinuxOptions:
                    properties:
                      level:
                        type: string
                      role:
                        type: string
                      type:
                        type: string
                      user:
                        type: string
                    type: object
                  seccompProfile:
                    properties:
                      localhostProfile:
                        type: string
                      type:
                        type: string
                    required:
                    - type
                    type: object
                  supplementalGroups:
                    items:
                      format: int64
                      type: integer
                    type: array
                  supplementalGroupsPolicy:
                    type: string
                  sysctls:
                    items:
                      properties:
                        name:
                          type: string
                        value:
                          type: string
                      required:
                      - name
                      - value
                      type: object
                    type: array
                  windowsOptions:
                    properties:
                      gmsaCredentialSpec:
                        type: string
                      gmsaCredentialSpecName:
                        type: string
                      hostProcess:
                        type: boolean
                      runAsUserName:
                        type: string
                    type: object
                type: object
              podTemplate:
                description: >-
                  Merged over the operator's template of the storage pods, for variables,
                  sidecars and volumes. The node's container is named gmu.
                properties:
                  metadata:
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        type: object
                    type: object
                  spec:
                    properties:
                      containers:
                        items:
                          properties:
                            command:
                              items:
                                type: string
                              type: array
                            image:
                              type: string
                            name:
                              maxLength: 63
                              type: string
                            resources:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                          required:
                          - name
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        maxItems: 32
                        type: array
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-validations:
                - rule: "!has(self.spec) || !has(self.spec.containers) || self.spec.containers.all(it, it.name == 'gmu' ? !has(it.image) && !has(it.command) && !has(it.resources) : has(it.image))"
                  message: >-
                    a sidecar needs an image, and the container gmu takes its image, command and
                    resources from the spec
              priorityClassName:
                description: The pods' priority class.
                type: string
              protocol:
                default: GMU
                description: >-
                  The commit protocol. A change takes one view change, restarts no pod and keeps
                  the data. It cannot change to or from RamDur.
                enum:
                - GMU
                - SCORe
                - TOM
                - TwoPhase
                - RamDur
                type: string
                x-kubernetes-validations:
                - rule: (self == 'RamDur') == (oldSelf == 'RamDur')
                  message: "protocol cannot change to or from RamDur: make a GmuBackup, and restore it into a new cluster with restoreFrom"
              replaceAfter:
                default: 5m
                description: How long a node may stay away before the others take over its partitions.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - rule: >-
                    self.matches('^([0-9]{1,6}(h|m|([.][0-9]{1,3})?m?s))+$') && duration(self) >=
                    duration('1s') && duration(self) <= duration('8760h')
                  message: must be a duration from 1s to 8760h, such as 5m
              replicas:
                default: 3
                description: >-
                  How many storage nodes to run. Nodes hand over their data before they are
                  removed. A shrink below the replication factor, or one that does not fit in memory, is
                  held. With autoscaling it is the floor.
                format: int32
                maximum: 128.0
                minimum: 1.0
                type: integer
              replicationFactor:
                default: 2
                description: >-
                  How many nodes hold each key. A cluster with fewer nodes keeps one copy on
                  each. Under RamDur every node holds every key, and this is only the floor for a
                  shrink.
                format: int32
                maximum: 128.0
                minimum: 1.0
                type: integer
              resources:
                default:
                  limits:
                    memory: 2Gi
                  requests:
                    cpu: 100m
                description: >-
                  Each node's CPU and memory. A node holds its keys in memory, and refuses writes
                  before it reaches the memory limit. With no such limit, it gets its request or
                  2Gi, whichever is more.
                properties:
                  claims:
                    items:
                      properties:
                        name:
                          type: string
                        request:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                  requests:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                type: object
                x-kubernetes-validations:
                - rule: "!(has(self.requests) && 'cpu' in self.requests && has(self.limits) && 'cpu' in self.limits) || !(type(self.requests['cpu']) == string ? quantity(self.requests['cpu']) : quantity('0').add(int(self.requests['cpu']))).isGreaterThan((type(self.limits['cpu']) == string ? quantity(self.limits['cpu']) : quantity('0').add(int(self.limits['cpu']))))"
                  message: the request for cpu cannot be above its limit
                - rule: "!(has(self.requests) && 'memory' in self.requests && has(self.limits) && 'memory' in self.limits) || !(type(self.requests['memory']) == string ? quantity(self.requests['memory']) : quantity('0').add(int(self.requests['memory']))).isGreaterThan((type(self.limits['memory']) == string ? quantity(self.limits['memory']) : quantity('0').add(int(self.limits['memory']))))"
                  message: the request for memory cannot be above its limit
                - rule: "!(has(self.limits) && 'memory' in self.limits) || !(type(self.limits['memory']) == string ? quantity(self.limits['memory']) : quantity('0').add(int(self.limits['memory']))).isLessThan(quantity('32Mi'))"
                  message: the memory limit must be at least 32Mi
              restoreFrom:
                description: "Loads a backup into the new cluster: the one in this place, or else its newest. It cannot be added later."
                properties:
                  s3:
                    description: A prefix in a bucket of S3, or of a store that works like it.
                    properties:
                      caSecretName:
                        description: >-
                          A Secret whose ca.crt has the authorities to trust for the endpoint, besides
                          the public ones.
                        type: string
                      endpoint:
                        description: The store's address, if it is not Amazon's.
                        maxLength: 1024
                        pattern: ^https?://
                        type: string
                      region:
                        description: The bucket's region. By default us-east-1.
                        type: string
                      secretName:
                        description: A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
                        type: string
                      serviceAccountName:
                        description: Or a ServiceAccount that the platform gives a role.
                        type: string
                      url:
                        description: s3://BUCKET/PREFIX.
                        maxLength: 1024
                        pattern: ^s3://[^/]+(/.*)?$
                        type: string
                    required:
                    - url
                    type: object
                  time:
                    description: >-
                      Restores the last consistent state before this time, which a continuous backup
                      must cover. By default the latest.
                    format: date-time
                    type: string
                  volume:
                    description: A folder on a volume.
                    properties:
                      claimName:
                        description: A PersistentVolumeClaim in this namespace.
                        maxLength: 253
                        minLength: 1
                        type: string
                      path:
                        default: ""
                        description: The folder, from the volume's top.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - rule: "!('/' + self + '/').contains('/../')"
                          message: must stay on the volume, so it cannot have ..
                    required:
                    - claimName
                    type: object
                type: object
                x-kubernetes-validations:
                - rule: has(self.s3) != has(self.volume)
                  message: give either s3 or volume
              security:
                default:
                  clientTls: false
                  caRevision: 0
                description: >-
                  Certificates and network access. Clients' tokens are in the Secret
                  NAME-credentials.
                properties:
                  caRevision:
                    default: 0
                    description: >-
                      Any change of this number replaces the operator's certificate authority now. No
                      pod restarts.
                    format: int32
                    type: integer
                  caSecretName:
                    description: >-
                      A Secret whose ca.crt replaces that of tlsSecretName. It can hold two
                      authorities while the certificate moves from one to the other. Setting it restarts the
                      pods, and changing what it holds does not.
                    maxLength: 253
                    minLength: 1
                    type: string
                  clientTls:
                    default: false
                    description: >-
                      Requires TLS of clients, which is otherwise up to them. A change restarts the
                      pods.
                    type: boolean
                  networkPolicy:
                    description: Adds a NetworkPolicy. Leave it out for none.
                    properties:
                      clients:
                        description: Who may use the client ports. By default, every pod in the namespace.
                        items:
                          properties:
                            ipBlock:
                              properties:
                                cidr:
                                  type: string
                                except:
                                  items:
                                    type: string
                                  type: array
                              required:
                              - cidr
                              type: object
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            podSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                          type: object
                        type: array
                      monitors:
                        description: Who else may use the HTTP port, which has the metrics.
                        items:
                          properties:
                            ipBlock:
                              properties:
                                cidr:
                                  type: string
                                except:
                                  items:
                                    type: string
                                  type: array
                              required:
                              - cidr
                              type: object
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            podSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                          type: object
                        type: array
                    type: object
                  tlsSecretName:
                    description: >-
                      A Secret of your own with tls.crt, tls.key and ca.crt, as cert-manager writes
                      it. The certificate must have the DNS name NAME-peers.NAMESPACE.svc, and serve for
                      both server and client authentication. By default the operator issues one in
                      NAME-tls. It cannot change.
                    maxLength: 253
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: "has(self.tlsSecretName) ? has(oldSelf.tlsSecretName) && self.tlsSecretName == oldSelf.tlsSecretName : !has(oldSelf.tlsSecretName)"
                  message: tlsSecretName cannot change; change what the Secret holds instead
                - rule: "!has(self.caSecretName) || has(self.tlsSecretName)"
                  message: >-
                    caSecretName needs tlsSecretName; to replace the operator's own authority,
                    change caRevision
              service:
                description: The Service for clients.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: The Service's annotations, such as those for a load balancer.
                    type: object
                  rebalanceConnections:
                    default: false
                    description: >-
                      After growth or a rollout, lets busy nodes close Redis connections between
                      commands, so that clients connect again and reach idle ones. gRPC and HTTP
                      connections always move.
                    type: boolean
                  trafficDistribution:
                    description: Kubernetes' preferences for routing.
                    enum:
                    - PreferClose
                    - PreferSameZone
                    - PreferSameNode
                    type: string
                  type:
                    description: The types of Service that lead to pods.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              storage:
                default:
                  size: 10Gi
                description: Each node's volume.
                properties:
                  size:
                    default: 10Gi
                    description: >-
                      The size of each volume. It can grow where the storage class allows, and cannot
                      shrink.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - rule: >-
                        isQuantity(self) && !quantity(self).isLessThan(quantity('1Mi')) &&
                        !quantity(self).isGreaterThan(quantity('1Pi'))
                      message: must be a size from 1Mi to 1Pi, such as 10Gi
                    - rule: "!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))"
                      message: volumes cannot shrink
                  storageClassName:
                    description: The storage class, if not the default one. It cannot change.
                    maxLength: 253
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: "has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)"
                  message: storageClassName cannot change
              tolerations:
                description: The taints that the pods tolerate.
                items:
                  properties:
                    effect:
                      type: string
                    key:
                      type: string
                    operator:
                      type: string
                    tolerationSeconds:
                      format: int64
                      type: integer
                    value:
                      type: string
                  type: object
                type: array
              topologySpreadConstraints:
                description: How the pods spread. By default they prefer different zones.
                items:
                  properties:
                    labelSelector:
                      properties:
                        matchExpressions:
                          items:
                            properties:
                              key:
                                type: string
                              operator:
                                type: string
                              values:
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          type: object
                      type: object
                    matchLabelKeys:
                      items:
                        type: string
                      type: array
                    maxSkew:
                      format: int32
                      type: integer
                    minDomains:
                      format: int32
                      type: integer
                    nodeAffinityPolicy:
                      type: string
                    nodeTaintsPolicy:
                      type: string
                    topologyKey:
                      type: string
                    whenUnsatisfiable:
                      type: string
                  required:
                  - maxSkew
                  - topologyKey
                  - whenUnsatisfiable
                  type: object
                type: array
              tracing:
                description: Sends OpenTelemetry traces. Leave it out for none.
                properties:
                  endpoint:
                    description: A collector's address for OTLP over HTTP, such as http://collector:4318.
                    maxLength: 1024
                    pattern: ^https?://
                    type: string
                  sampleRatio:
                    description: >-
                      The share of requests to trace, of those that bring no trace of their own. By
                      default 0.01.
                    format: double
                    maximum: 1.0
                    minimum: 0.0
                    type: number
                required:
                - endpoint
                type: object
              users:
                description: Users with their own passwords and databases. Changes restart no pod.
                items:
                  description: One user. Its password and URL are in the Secret CLUSTER-user-NAME.
                  properties:
                    databases:
                      description: >-
                        The databases that it may use, from 0 to 15. Its URL names the first. Leave it
                        out for all.
                      items:
                        format: int32
                        maximum: 15.0
                        minimum: 0.0
                        type: integer
                      maxItems: 16
                      minItems: 1
                      type: array
                    name:
                      description: "The name that it signs in with: lower-case letters, digits and hyphens."
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    role:
                      default: read-write
                      description: What it may do in its databases.
                      enum:
                      - read-only
                      - read-write
                      - admin
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-validations:
                - rule: >-
                    self.all(user, !(user.name in ['default', 'cached', 'admin', 'read-write',
                    'read-only']))
                  message: the names default, cached, admin, read-write and read-only are reserved
            type: object
            default:
              replicas: 3
              replicationFactor: 2
              protocol: GMU
              durability: Sync
              cache:
                strategy: Adaptive
                batchInterval: 50ms
                maxStaleness: 1s
                maxSize: 256Mi
                leases: true
              storage:
                size: 10Gi
              security:
                clientTls: false
                caRevision: 0
              replaceAfter: 5m
              holdVersion: false
              hibernate: false
              paused: false
              resources:
                limits:
                  memory: 2Gi
                requests:
                  cpu: 100m
              logLevel: info
            x-kubernetes-validations:
            - rule: "self.replicationFactor <= self.replicas || self.replicationFactor <= (oldSelf.hasValue() ? oldSelf.value().replicationFactor : 2)"
              message: replicationFactor cannot be raised above replicas
              optionalOldSelf: true
            - rule: "!has(self.isolation) || !(self.protocol in ['GMU']) || self.isolation in ['UpdateSerializable']"
              message: >-
                GMU offers only the isolation UpdateSerializable; leave isolation out for the
                default
            - rule: "!has(self.isolation) || !(self.protocol in ['SCORe', 'RamDur']) || self.isolation in ['Serializable']"
              message: >-
                SCORe and RamDur offer only the isolation Serializable; leave isolation out for
                the default
            - rule: "!has(self.isolation) || !(self.protocol in ['TOM', 'TwoPhase']) || self.isolation in ['ReadCommitted', 'RepeatableRead', 'WriteSkewCheck']"
              message: >-
                TOM and TwoPhase offer the isolations ReadCommitted, RepeatableRead and
                WriteSkewCheck; leave isolation out for the default
            - rule: "!has(self.multicast) || self.protocol == 'TOM'"
              message: multicast is for TOM only
            - rule: "!has(self.lockTimeout) || self.protocol == 'TwoPhase'"
              message: lockTimeout is for TwoPhase only
            - rule: self.protocol != 'RamDur' || self.durability == 'Sync'
              message: RamDur needs durability Sync
            - rule: "!has(self.cacheTier) || !has(self.cacheTier.owners) || self.protocol == 'RamDur'"
              message: cacheTier.owners is for RamDur only
            - rule: "!has(self.minCopies) || self.minCopies <= self.replicationFactor"
              message: minCopies cannot be above replicationFactor
            - rule: self.protocol != 'RamDur' || !has(self.minCopies) && !has(self.failoverAfter)
              message: >-
                minCopies and failoverAfter do not apply to RamDur, whose cores need a majority
                and elect a leader
            - rule: "!has(self.restoreFrom) || has(oldSelf.restoreFrom)"
              message: restoreFrom is for a new cluster only
            - rule: "!has(self.autoscaling) || self.autoscaling.maxReplicas >= self.replicas || oldSelf.hasValue() && has(oldSelf.value().autoscaling) && oldSelf.value().autoscaling.maxReplicas == self.autoscaling.maxReplicas"
              message: autoscaling.maxReplicas cannot be below replicas
              optionalOldSelf: true
            - rule: >-
                self.protocol != 'RamDur' || !has(self.autoscaling) && !(has(self.eviction) &&
                self.eviction != 'None')
              message: >-
                autoscaling and eviction do not apply to RamDur, whose cores each keep every
                key on disk
            - rule: "!(has(self.eviction) && self.eviction != 'None') || !has(self.autoscaling) || self.autoscaling.targetMemoryPercent <= 75"
              message: >-
                with eviction, targetMemoryPercent must be at most 75, or nodes would evict and
                the cluster never grow
            - rule: "!self.hibernate || self.durability != 'None'"
              message: >-
                a cluster with durability None cannot hibernate, because its keys exist only in
                memory
          status:
            description: The state of the cluster, as the operator last saw it.
            properties:
              autoscaling:
                description: What autoscaling remembers.
                properties:
                  bytesPerSecond:
                    description: How fast that copy grows.
                    format: int64
                    type: integer
                  dataBytes:
                    description: The memory that one copy of all keys took.
                    format: int64
                    type: integer
                  epoch:
                    description: The number of the nodes' view. Absent if partitions were moving.
                    format: int64
                    type: integer
                  sampledAt:
                    description: When the sample was taken. One that would say the same is not recorded.
                    format: date-time
                    type: string
                  spareSince:
                    description: Since when the cluster has had a node to spare.
                    format: date-time
                    type: string
                required:
                - bytesPerSecond
                - dataBytes
                - sampledAt
                type: object
              cacheTier:
                description: The cache members, if there is a tier of them.
                properties:
                  readyReplicas:
                    description: How many are ready.
                    format: int32
                    type: integer
                  replicas:
                    description: How many the Deployment asks for.
                    format: int32
                    type: integer
                required:
                - readyReplicas
                - replicas
                type: object
              clusterVersion:
                description: >-
                  The version of the messages and formats that the nodes use. An image must
                  support it.
                format: int32
                type: integer
              conditions:
                description: Ready, Available, Progressing, Held, Full and AtRisk.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              desiredReplicas:
                description: "How many members the operator is aiming for: spec.replicas, or what autoscaling has chosen."
                format: int32
                type: integer
              epoch:
                description: The number of the nodes' latest view.
                format: int64
                type: integer
              image:
                description: The image that the pods should run.
                type: string
              keys:
                description: >-
                  How many keys there are, each counted once. It is an estimate while partitions
                  move or a node is down.
                format: int64
                type: integer
              measuredAt:
                description: >-
                  When keys, memoryPercent or memoryBytes last changed. They stay as they are
                  while no node answers.
                format: date-time
                type: string
              members:
                description: The storage nodes, by ordinal.
                items:
                  description: One storage node.
                  properties:
                    name:
                      description: The name of its pod.
                      type: string
                    partitions:
                      description: The partitions that it holds in sync.
                      format: int32
                      type: integer
                    state:
                      description: What it is doing.
                      enum:
                      - Down
                      - Joining
                      - Serving
                      - Draining
                      type: string
                    targetPartitions:
                      description: The partitions that it will hold when nothing moves any more.
                      format: int32
                      type: integer
                    zone:
                      description: Its zone, if known.
                      type: string
                  required:
                  - name
                  - partitions
                  - state
                  - targetPartitions
                  type: object
                type: array
              memoryBytes:
                description: The most data that one node holds, rounded up to a MiB.
                format: int64
                type: integer
              memoryPercent:
                description: How much of its room for data the fullest node uses.
                format: int32
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              partitions:
                description: The state of replication in that view.
                properties:
                  lost:
                    description: Partitions whose last copy is gone with its disk.
                    format: int32
                    type: integer
                  moving:
                    description: Copies that are still to be made.
                    format: int32
                    type: integer
                  total:
                    description: How many partitions there are.
                    format: int32
                    type: integer
                  unavailable:
                    description: Partitions with no serving copy.
                    format: int32
                    type: integer
                  underReplicated:
                    description: Partitions with fewer serving copies than the replication factor.
                    format: int32
                    type: integer
                required:
                - lost
                - moving
                - total
                - unavailable
                - underReplicated
                type: object
              readyReplicas:
                default: 0
                description: How many members have a ready pod.
                format: int32
                type: integer
              replicas:
                default: 0
                description: How many members there are, draining ones included.
                format: int32
                type: integer
              replicationFactor:
                description: The replication factor that the nodes are asked to keep.
                format: int32
                type: integer
              restored:
                description: Whether spec.restoreFrom has been carried out.
                type: boolean
              selector:
                description: The label selector of the storage pods, for autoscalers.
                type: string
              updatedReplicas:
                default: 0
                description: How many members have a pod with the current settings.
                format: int32
                type: integer
            type: object
        title: GmuCluster
        type: object
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 52
          message: the name must have at most 52 characters
        - rule: self.metadata.name.matches('^[a-z][-a-z0-9]*$')
          message: the name must start with a letter and have no dots, because it names a Service
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
    additionalPrinterColumns:
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: State
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Replicas
      type: integer
      jsonPath: .status.desiredReplicas
    - name: Serving
      type: integer
      jsonPath: .status.readyReplicas
    - name: Copies
      type: integer
      jsonPath: .status.replicationFactor
    - name: Moving
      type: integer
      jsonPath: .status.partitions.moving
    - name: Memory%
      type: integer
      jsonPath: .status.memoryPercent
    - name: Keys
      type: integer
      jsonPath: .status.keys
    - name: Held
      type: string
      jsonPath: .status.conditions[?(@.type=="Held")].reason
    - name: Protocol
      type: string
      jsonPath: .spec.protocol
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Strategy
      type: string
      jsonPath: .spec.cache.strategy
      priority: 1
    - name: Durability
      type: string
      jsonPath: .spec.durability
      priority: 1
    - name: Version
      type: integer
      jsonPath: .status.clusterVersion
      priority: 1
    - name: Image
      type: string
      jsonPath: .status.image
      priority: 1
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
