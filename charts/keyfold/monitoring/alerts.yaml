groups:
  - name: keyfold
    rules:
      - alert: KeyfoldOperatorDown
        expr: absent(keyfold_operator_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of the operator leads. If all are down, new pods are refused, and running ones stop when their leases end.
      - alert: KeyfoldReplicaCutOff
        expr: max by (pod) (keyfold_operator_view_age_seconds) > 45
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.pod }} has lost the API server, and serves no sidecar.
      - alert: KeyfoldSidecarCutOff
        expr: count by (namespace) (keyfold_agent_operator_connected == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Sidecars in {{ $labels.namespace }} cannot reach the operator. They hear of no revocation, and stop when their leases end.
      - alert: KeyfoldLeaseRenewalFailing
        expr: >-
          sum by (namespace) (increase(keyfold_agent_operator_calls_total{call="Lease",
          result=~"DependencyTimeoutException|KeyUnavailableException|KMSInternalException|ThrottlingException"}[2m])) > 0
        # This is longer than the range, so that one failure alone does not fire it.
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Sidecars in {{ $labels.namespace }} fail to fetch or renew leases. The operator's log says why.
      - alert: KeyfoldRecordsNeedNewerRelease
        expr: max(keyfold_records_of_newer_release) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some records are of a newer release, so this one changes none. Go back to the newer release.
      - alert: KeyfoldAccessDenied
        # A series that has just appeared has no increase yet, so it is looked for apart.
        expr: >-
          sum by (namespace, key_alias) (
            (kms_api_errors_total{error_code="AccessDeniedException"} unless kms_api_errors_total offset 10m)
            or increase(kms_api_errors_total{error_code="AccessDeniedException"}[10m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: A pod in {{ $labels.namespace }} was denied key {{ $labels.key_alias }}. Its audit lines say what it tried.
      - alert: KeyfoldRootUseSpike
        expr: >-
          sum(increase(keyfold_root_uses_total[10m]))
          > 100 + 5 * (sum(increase(keyfold_root_uses_total[1d] offset 10m)) / 144 or vector(0))
        labels: {severity: warning}
        annotations:
          summary: Root keys are used far more than in the last day. A restart or a RootRotation explains that.
      - alert: KeyfoldRotationOverdue
        expr: >-
          time() - max by (key_alias) (kms_key_rotation_last_timestamp)
          > 1.5 * min by (key_alias) (keyfold_key_rotation_period_seconds)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Key {{ $labels.key_alias }} is half a period late to rotate. Its Ready condition says why.
      - alert: KeyfoldRootOlderThanAYear
        expr: time() - max by (environment, partition) (keyfold_root_created_timestamp_seconds) > 365 * 86400
        labels: {severity: info}
        annotations:
          summary: The root of {{ $labels.environment }} in partition {{ $labels.partition }} is due for a RootRotation.
      - alert: KeyfoldRootRewrapStalled
        expr: >-
          max by (environment) (keyfold_root_rewrap_remaining_records) > 0
          and max by (environment) (changes(keyfold_root_rewrap_remaining_records[10m])) == 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Records of {{ $labels.environment }} are not moving to the new root. The RootRotation says why.
      - alert: KeyfoldDataKeyRewrapStalled
        expr: dek_rotation_progress_pct < 100 and changes(dek_rotation_progress_pct[10m]) == 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The re-wrap of {{ $labels.service }} to {{ $labels.new_key_alias }} is making no progress.
      - alert: KeyfoldKeyPendingDeletionUsed
        expr: time() - max by (key_alias) (keyfold_pending_deletion_use_timestamp_seconds) < 3600
        labels: {severity: critical}
        annotations:
          summary: Key {{ $labels.key_alias }} is pending deletion and something still needs it.
      - alert: KeyfoldHsmDown
        expr: min by (partition, module) (keyfold_hsm_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Module {{ $labels.module }} of HSM partition {{ $labels.partition }} fails its check.
      - alert: KeyfoldProtectorDown
        expr: min by (partition, protector) (keyfold_protector_up) == 0
        # Checks are two minutes apart by default, so one that fails alone does not fire this.
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Protector {{ $labels.protector }} of partition {{ $labels.partition }} does not open its copy of the root. The operator's log says why.
      - alert: KeyfoldRootLossNotSurvived
        expr: min(keyfold_loss_survived{loss="root"}) == 0
        # This leaves time for older versions to get their copies for a new recovery key.
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Keys would be lost with the root. Set recovery.recipients, or add a second protector or HSM. keyfold doctor says what is missing.
      - alert: KeyfoldMirrorFailing
        expr: min(keyfold_mirror_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The mirror cannot be read or written, so new keys and rotations wait. The operator's log says why.
      - alert: KeyfoldMirrorBehind
        expr: max(min_over_time(keyfold_mirror_pending_objects[10m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The mirror has not caught up for a quarter of an hour, so a restore could miss a change or bring back a revoked grant.
      - alert: KeyfoldFollowerStale
        expr: >-
          count(time() - keyfold_mirror_last_read_timestamp_seconds > 60
          and ignoring (role) keyfold_mirror_role{role="follower"} == 1) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: This follower has not read its mirror for over a minute, so it may lack versions and destructions.
      - alert: KeyfoldMirrorNotOurs
        expr: max(keyfold_mirror_role{role=~"displaced|stranger|taking_over"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Another cluster or install writes the mirror, so this one makes no versions. Set mirror.follow or mirror.takeOver, or use another prefix.
      - alert: KeyfoldMirrorObjectRefused
        expr: max(keyfold_mirror_refused_objects) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An object in the mirror is missing, damaged or foreign. keyfold doctor names it.
      - alert: KeyfoldAuditStoreIncomplete
        expr: sum(increase(keyfold_mirror_audit_dropped_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Audit lines did not reach the mirror. Keep the operator's own log, which has them.
      - alert: KeyfoldKeyStoreUnavailable
        expr: min by (store) (keyfold_key_store_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: KeyStore {{ $labels.store }} is missing or does not answer, so its keys stop when their leases end.
      - alert: KeyfoldKeyStoreRefusing
        expr: max by (store) (keyfold_key_store_refused_keys) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The tenant of KeyStore {{ $labels.store }} refuses keys, and their pods have stopped. Ask the tenant whether that is meant.
