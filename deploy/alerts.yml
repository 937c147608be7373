# Prometheus alert rules. They expect one job for each cluster, with a name that begins "betroth".
# Each `runbook` is a heading in docs/runbook.md.
groups:
  - name: betroth
    rules:
      - alert: BetrothNoNodeReady
        expr: max by (job) (betroth_ready or up{job=~"betroth.*"} * 0) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node of {{ $labels.job }} takes work.
          runbook: No quorum
      - alert: BetrothNodeDown
        expr: min by (job, member) (betroth_member_up and on (job, instance) betroth_quorate == 1) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.member }} is down.
          runbook: A dead node
      - alert: BetrothNodeNotReady
        expr: betroth_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs, but takes no work."
          runbook: A dead node
      - alert: BetrothTakeoversRepeat
        expr: sum by (job) (increase(betroth_takeovers_total[15m])) > 8
        labels: { severity: warning }
        annotations:
          summary: Logs keep changing hands.
          runbook: A dead node
      - alert: BetrothLogWithoutHost
        expr: min by (job) (betroth_unhosted_logs and betroth_quorate == 1) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: A log has no host, so its transactions or its queue wait.
          runbook: Damage to the volume
      - alert: BetrothTransactionStuck
        expr: max by (job) (betroth_oldest_unfinished_seconds) > 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A transaction has been unfinished for {{ $value | humanizeDuration }}, and keeps its locks.
          runbook: A transaction in doubt
      - alert: BetrothTransactionDamaged
        expr: sum by (job) (betroth_damaged_transactions) > 0
        labels: { severity: critical }
        annotations:
          summary: A branch may have ended the wrong way.
          runbook: A damaged transaction
      - alert: BetrothResourceUnhealthy
        expr: min by (job, resource) (betroth_resource_healthy) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A node cannot sweep {{ $labels.resource }}.
          runbook: A resource in trouble
      - alert: BetrothVolumeFilling
        expr: min by (job) ((betroth_free_extents - betroth_reserved_extents) / betroth_extents) < 0.2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the volume is left for new work.
          runbook: A full volume
      - alert: BetrothVolumeFull
        expr: min by (job) (betroth_free_extents - betroth_reserved_extents) <= 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The volume is down to its reserve.
          runbook: A full volume
      - alert: BetrothDiskSlow
        expr: histogram_quantile(0.99, rate(betroth_volume_write_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One in 100 writes of {{ $labels.instance }} takes {{ $value | humanizeDuration }}.
          runbook: Slow commits
      - alert: BetrothOverloaded
        expr: rate(betroth_overload_refusals_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps turning calls away."
          runbook: Slow commits
      - alert: BetrothCertificateExpiring
        expr: betroth_certificate_expiry_timestamp_seconds - time() < 14 * 24 * 3600
        labels: { severity: warning }
        annotations:
          summary: The certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.
          runbook: A certificate that is expiring
      - alert: BetrothQueueNearQuota
        expr: max by (job, queue) (betroth_queue_bytes / betroth_queue_quota_bytes) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Queue {{ $labels.queue }} is at {{ $value | humanizePercentage }} of its quota.
          runbook: A queue that backs up
      - alert: BetrothDeadLetters
        expr: max by (job, queue) (betroth_queue_dead_letters) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Queue {{ $labels.queue }} has dead letters.
          runbook: A queue that backs up
