# Generated from the types in crds/src by manifests/generate. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gmubackups.gmu.io
spec:
  group: gmu.io
  names:
    kind: GmuBackup
    plural: gmubackups
    singular: gmubackup
  scope: Namespaced
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          One backup of a GmuCluster, a schedule of them, or a continuous one. Deleting
          it deletes no backup.
        properties:
          spec:
            description: What to back up, where to, and when.
            properties:
              cluster:
                description: The name of a GmuCluster in this namespace.
                maxLength: 52
                pattern: ^[a-z][-a-z0-9]*$
                type: string
              continuous:
                description: >-
                  Saves every change within seconds, so that any moment can be restored, and
                  begins a new backup every 6 hours.
                type: boolean
              keep:
                description: >-
                  How many backups to keep in that place. Older ones are deleted after a new one
                  has finished. By default all stay.
                format: int32
                minimum: 1.0
                type: integer
              schedule:
                description: >-
                  When to run, as for a CronJob, in UTC. Without it, one backup is taken now, and
                  another after each edit.
                maxLength: 256
                minLength: 1
                type: string
              suspend:
                description: Stops a continuous backup, and starts no new run of any other.
                type: boolean
              to:
                description: >-
                  Each backup goes into a folder there that is named for its time. Give each
                  GmuBackup its own place.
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
            required:
            - cluster
            - to
            type: object
            x-kubernetes-validations:
            - rule: "!(has(self.schedule) && has(self.continuous) && self.continuous)"
              message: give either schedule or continuous
          status:
            description: How the backups went.
            properties:
              backups:
                description: The newest 20 backups in the place, newest first, as the last run found them.
                items:
                  description: One backup in a place.
                  properties:
                    bytes:
                      description: The size of its files.
                      format: int64
                      type: integer
                    changes:
                      description: How many writes it has besides.
                      format: int64
                      type: integer
                    keys:
                      description: How many keys were copied.
                      format: int64
                      type: integer
                    name:
                      description: Its folder.
                      type: string
                    time:
                      description: The time of its consistent state.
                      format: date-time
                      type: string
                    until:
                      description: If it is continuous, any moment from its time until this one can be restored.
                      format: date-time
                      type: string
                  required:
                  - bytes
                  - changes
                  - keys
                  - name
                  - time
                  type: object
                type: array
              conditions:
                description: "Complete: whether the latest run has finished its backup, or a continuous backup is up to date."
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
              lastSuccessTime:
                description: >-
                  When a backup last finished. For a continuous one, the latest time that can be
                  restored.
                format: date-time
                type: string
            type: object
        required:
        - spec
        title: GmuBackup
        type: object
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 45
          message: the name must have at most 45 characters
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Cluster
      type: string
      jsonPath: .spec.cluster
    - name: Schedule
      type: string
      jsonPath: .spec.schedule
    - name: State
      type: string
      jsonPath: .status.conditions[?(@.type=="Complete")].reason
    - name: Last success
      type: date
      jsonPath: .status.lastSuccessTime
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Keys
      type: integer
      jsonPath: .status.backups[0].keys
      priority: 1
    - name: Bytes
      type: integer
      jsonPath: .status.backups[0].bytes
      priority: 1
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Complete")].message
      priority: 1
