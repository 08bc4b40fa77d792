# For `promtool test rules`. Each alert is checked at a time when it is silent, then at one when it fires.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'kms_api_errors_total{namespace="shop",key_alias="shop:orders",error_code="AccessDeniedException"}', values: 1x40}
    alert_rule_test:
      - {alertname: KeyfoldAccessDenied, eval_time: 30m}
      - alertname: KeyfoldAccessDenied
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "shop", key_alias: "shop:orders"}
            exp_annotations:
              summary: A pod in shop was denied key shop:orders. Its audit lines say what it tried.
  - interval: 1m
    input_series:
      - {series: 'keyfold_root_uses_total', values: 0+2x60 200+100x10}
    alert_rule_test:
      - {alertname: KeyfoldRootUseSpike, eval_time: 50m}
      - alertname: KeyfoldRootUseSpike
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Root keys are used far more than in the last day. A restart or a RootRotation explains that.
  - interval: 1m
    input_series:
      - {series: 'kms_key_rotation_last_timestamp{key_alias="shop:orders"}', values: 0x120}
      - {series: 'keyfold_key_rotation_period_seconds{key_alias="shop:orders"}', values: 3600x120}
    alert_rule_test:
      - {alertname: KeyfoldRotationOverdue, eval_time: 90m}
      - alertname: KeyfoldRotationOverdue
        eval_time: 97m
        exp_alerts:
          - exp_labels: {severity: warning, key_alias: "shop:orders"}
            exp_annotations:
              summary: Key shop:orders is half a period late to rotate. Its Ready condition says why.
  - interval: 1m
    input_series:
      - {series: 'keyfold_root_created_timestamp_seconds{environment="prod",partition="main"}', values: -31535400x20}
    alert_rule_test:
      - {alertname: KeyfoldRootOlderThanAYear, eval_time: 9m}
      - alertname: KeyfoldRootOlderThanAYear
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: info, environment: "prod", partition: "main"}
            exp_annotations:
              summary: The root of prod in partition main is due for a RootRotation.
  - interval: 1m
    input_series:
      - {series: 'keyfold_root_rewrap_remaining_records{environment="prod"}', values: 900-10x40 500x40}
    alert_rule_test:
      - {alertname: KeyfoldRootRewrapStalled, eval_time: 45m}
      - alertname: KeyfoldRootRewrapStalled
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, environment: "prod"}
            exp_annotations:
              summary: Records of prod are not moving to the new root. The RootRotation says why.
  - interval: 1m
    input_series:
      - {series: 'dek_rotation_progress_pct{service="billing",old_key_alias="a",new_key_alias="b"}', values: 0+1x40 40x40}
    alert_rule_test:
      - {alertname: KeyfoldDataKeyRewrapStalled, eval_time: 45m}
      - alertname: KeyfoldDataKeyRewrapStalled
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, service: "billing", old_key_alias: "a", new_key_alias: "b"}
            exp_annotations:
              summary: The re-wrap of billing to b is making no progress.
  - interval: 1m
    input_series:
      - {series: 'keyfold_pending_deletion_use_timestamp_seconds{key_alias="shop:orders"}', values: 0x70}
    alert_rule_test:
      - {alertname: KeyfoldKeyPendingDeletionUsed, eval_time: 61m}
      - alertname: KeyfoldKeyPendingDeletionUsed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, key_alias: "shop:orders"}
            exp_annotations:
              summary: Key shop:orders is pending deletion and something still needs it.
  - interval: 1m
    input_series:
      - {series: 'keyfold_hsm_up{partition="main",module="1"}', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: KeyfoldHsmDown, eval_time: 12m}
      - alertname: KeyfoldHsmDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, partition: "main", module: "1"}
            exp_annotations:
              summary: Module 1 of HSM partition main fails its check.
  - interval: 1m
    input_series:
      - {series: 'keyfold_protector_up{partition="main",protector="aws",pod="a"}', values: 1x10 0x10}
      - {series: 'keyfold_protector_up{partition="main",protector="aws",pod="b"}', values: 1x21}
      - {series: 'keyfold_protector_up{partition="main",protector="vault",pod="a"}', values: 1x21}
    alert_rule_test:
      - {alertname: KeyfoldProtectorDown, eval_time: 14m}
      - alertname: KeyfoldProtectorDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, partition: "main", protector: "aws"}
            exp_annotations:
              summary: Protector aws of partition main does not open its copy of the root. The operator's log says why.
  - interval: 1m
    input_series:
      - {series: 'keyfold_loss_survived{loss="root"}', values: 1x20 0x40}
      - {series: 'keyfold_loss_survived{loss="cluster"}', values: 0x61}
    alert_rule_test:
      - {alertname: KeyfoldRootLossNotSurvived, eval_time: 45m}
      - alertname: KeyfoldRootLossNotSurvived
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Keys would be lost with the root. Set recovery.recipients, or add a second protector or HSM. keyfold doctor says what is missing.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_up', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: KeyfoldMirrorFailing, eval_time: 11m}
      - alertname: KeyfoldMirrorFailing
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The mirror cannot be read or written, so new keys and rotations wait. The operator's log says why.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_pending_objects', values: 0x10 3x30}
    alert_rule_test:
      - {alertname: KeyfoldMirrorBehind, eval_time: 24m}
      - alertname: KeyfoldMirrorBehind
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The mirror has not caught up for a quarter of an hour, so a restore could miss a change or bring back a revoked grant.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_last_read_timestamp_seconds{pod="a"}', values: 0+60x10 600x10}
      - {series: 'keyfold_mirror_role{pod="a",role="follower"}', values: 1x21}
    alert_rule_test:
      - {alertname: KeyfoldFollowerStale, eval_time: 11m}
      - alertname: KeyfoldFollowerStale
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: This follower has not read its mirror for over a minute, so it may lack versions and destructions.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_role{role="leader"}', values: 1x10 0x10}
      - {series: 'keyfold_mirror_role{role="displaced"}', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: KeyfoldMirrorNotOurs, eval_time: 14m}
      - alertname: KeyfoldMirrorNotOurs
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Another cluster or install writes the mirror, so this one makes no versions. Set mirror.follow or mirror.takeOver, or use another prefix.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_refused_objects', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: KeyfoldMirrorObjectRefused, eval_time: 14m}
      - alertname: KeyfoldMirrorObjectRefused
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: An object in the mirror is missing, damaged or foreign. keyfold doctor names it.
  - interval: 1m
    input_series:
      - {series: 'keyfold_mirror_audit_dropped_total', values: 0x10 50x10}
    alert_rule_test:
      - {alertname: KeyfoldAuditStoreIncomplete, eval_time: 9m}
      - alertname: KeyfoldAuditStoreIncomplete
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Audit lines did not reach the mirror. Keep the operator's own log, which has them.
  - interval: 1m
    input_series:
      - {series: 'keyfold_operator_leader{pod="a"}', values: 1x10 stale}
      - {series: 'keyfold_operator_leader{pod="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: KeyfoldOperatorDown, eval_time: 12m}
      - alertname: KeyfoldOperatorDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica of the operator leads. If all are down, new pods are refused, and running ones stop when their leases end.
  - interval: 1m
    input_series:
      - {series: 'keyfold_operator_view_age_seconds{pod="a"}', values: 9x10 60+60x10}
      - {series: 'keyfold_operator_view_age_seconds{pod="b"}', values: 9x20}
    alert_rule_test:
      - {alertname: KeyfoldReplicaCutOff, eval_time: 11m}
      - alertname: KeyfoldReplicaCutOff
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, pod: a}
            exp_annotations:
              summary: Replica a has lost the API server, and serves no sidecar.
  - interval: 1m
    input_series:
      - {series: 'keyfold_agent_operator_connected{namespace="shop"}', values: 1x10 0x10}
      - {series: 'keyfold_agent_operator_connected{namespace="hr"}', values: 1x20}
    alert_rule_test:
      - {alertname: KeyfoldSidecarCutOff, eval_time: 11m}
      - alertname: KeyfoldSidecarCutOff
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop}
            exp_annotations:
              summary: Sidecars in shop cannot reach the operator. They hear of no revocation, and stop when their leases end.
  - interval: 1m
    input_series:
      - {series: 'keyfold_agent_operator_calls_total{namespace="shop",call="Lease",result="KeyUnavailableException"}', values: 1x3 2x6 10+10x10}
      - {series: 'keyfold_agent_operator_calls_total{namespace="hr",call="Lease",result="AccessDeniedException"}', values: 0+5x20}
    alert_rule_test:
      - {alertname: KeyfoldLeaseRenewalFailing, eval_time: 7m}
      - alertname: KeyfoldLeaseRenewalFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop}
            exp_annotations:
              summary: Sidecars in shop fail to fetch or renew leases. The operator's log says why.
  - interval: 1m
    input_series:
      - {series: 'keyfold_records_of_newer_release', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: KeyfoldRecordsNeedNewerRelease, eval_time: 11m}
      - alertname: KeyfoldRecordsNeedNewerRelease
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Some records are of a newer release, so this one changes none. Go back to the newer release.
  - interval: 1m
    input_series:
      - {series: 'keyfold_key_store_up{store="acme",pod="a"}', values: 1x10 0x10}
      - {series: 'keyfold_key_store_up{store="acme",pod="b"}', values: 1x20}
      - {series: 'keyfold_key_store_up{store="globex",pod="a"}', values: 1x20}
      - {series: 'keyfold_key_store_refused_keys{store="acme",pod="a"}', values: 0x20}
      - {series: 'keyfold_key_store_refused_keys{store="globex",pod="a"}', values: 0x10 3x10}
    alert_rule_test:
      - {alertname: KeyfoldKeyStoreUnavailable, eval_time: 12m}
      - {alertname: KeyfoldKeyStoreRefusing, eval_time: 10m}
      - alertname: KeyfoldKeyStoreUnavailable
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, store: acme}
            exp_annotations:
              summary: KeyStore acme is missing or does not answer, so its keys stop when their leases end.
      - alertname: KeyfoldKeyStoreRefusing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, store: globex}
            exp_annotations:
              summary: The tenant of KeyStore globex refuses keys, and their pods have stopped. Ask the tenant whether that is meant.
