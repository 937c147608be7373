# Three nodes on one shared raw block volume. docs/deployment.md says what to fill in, and how to
# make the Secret.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: betroth-volume
spec:
  storageClassName: shared-block
  volumeMode: Block
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 4Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: betroth
spec:
  clusterIP: None
  # The nodes must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: betroth }
  ports:
    - { name: client, port: 7401 }
    - { name: peer, port: 7501 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: betroth
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: betroth }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: betroth
spec:
  serviceName: betroth
  replicas: 3
  # After a full stop, the first pod cannot be ready until a second runs.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: betroth }
  template:
    metadata:
      labels: { app.kubernetes.io/name: betroth }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The drain period and 15 s.
      terminationGracePeriodSeconds: 25
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: betroth }
      securityContext:
        runAsNonRoot: true
        runAsUser: 7401
        runAsGroup: 7401
        # `disk`, which owns block devices on most hosts.
        supplementalGroups: [6]
        fsGroup: 7401
        # Otherwise each start would open the data directory's secrets to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: betroth
          image: betroth
          command:
            - sh
            - -euc
            - |
              domain=betroth.$NAMESPACE.svc
              members=betroth-0.$domain:7401,betroth-1.$domain:7401,betroth-2.$domain:7401
              if [ -e "$BETROTH_DATA_DIR/identity" ]; then
                  set --
              elif [ "$BETROTH_NAME" = betroth-0 ] && {
                  betroth volume format "$BETROTH_VOLUME" ||
                      betroth volume info "$BETROTH_VOLUME" --json | grep -q '"logs":0[,}]'
              }; then
                  # A format refuses a device that holds anything, so this happens only once.
                  set -- --bootstrap
              else
                  rm -f /tmp/join.token
                  until betroth token create "join-$BETROTH_NAME-`date +%s`" --role join \
                      --out /tmp/join.token --endpoints "$members" \
                      --token-file /etc/betroth/operator.token; do sleep 2; done
                  set -- --join "$members" --join-token-file /tmp/join.token
              fi
              [ "$BETROTH_NAME" != betroth-0 ] || set -- "$@" --operator-token-file /etc/betroth/operator.token
              exec betroth node start "$@" \
                  --advertise "$BETROTH_NAME.$domain:7401" --peer-advertise "$BETROTH_NAME.$domain:7501"
          env:
            - name: BETROTH_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: BETROTH_DATA_DIR, value: /var/lib/betroth/node }
            - { name: BETROTH_VOLUME, value: /dev/betroth }
            - { name: BETROTH_LISTEN, value: "0.0.0.0:7401" }
            - { name: BETROTH_PEER_LISTEN, value: "0.0.0.0:7501" }
            - { name: BETROTH_TLS_CA, value: /etc/betroth/ca.crt }
            - { name: BETROTH_TLS_CERT, value: /etc/betroth/node.crt }
            - { name: BETROTH_TLS_KEY, value: /etc/betroth/node.key }
            - { name: BETROTH_LOG_FORMAT, value: json }
          ports:
            - { name: client, containerPort: 7401 }
            - { name: peer, containerPort: 7501 }
          # There is no liveness probe: a node waits out a lost quorum or disk, and comes back by itself.
          readinessProbe:
            httpGet: { path: /readyz, port: client }
            periodSeconds: 2
          # A CPU limit would pause the node, which the others take for its death.
          resources:
            requests: { cpu: "1", memory: 768Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeDevices:
            - { name: volume, devicePath: /dev/betroth }
          volumeMounts:
            - { name: data, mountPath: /var/lib/betroth }
            - { name: secrets, mountPath: /etc/betroth, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: volume
          persistentVolumeClaim: { claimName: betroth-volume }
        - name: secrets
          # 288 is 0440.
          secret: { secretName: betroth, defaultMode: 288 }
        - name: tmp
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
