# An ordinary pod. The label brings the sidecar, the socket and KEYFOLD_SOCKET.
apiVersion: v1
kind: Pod
metadata:
  name: app
  labels:
    keyfold.dev/inject: "true"
spec:
  terminationGracePeriodSeconds: 2
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: app
      image: curlimages/curl:8.11.1
      command: [sleep, infinity]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
