# Cases for `promtool test rules`. Each series is well for 10 minutes, and then is not.
rule_files: [../../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="betroth",instance="a"}', values: 1x40 }
      - { series: 'betroth_ready{job="betroth",instance="a"}', values: 1x40 }
      - { series: 'betroth_ready{job="betroth",instance="b"}', values: 1x10 0x30 }
      - { series: 'betroth_quorate{job="betroth",instance="a"}', values: 1x40 }
      - { series: 'betroth_member_up{job="betroth",instance="a",member="n3"}', values: 1x10 0x30 }
      - { series: 'betroth_takeovers_total{job="betroth",instance="a"}', values: 0x10 1+1x30 }
      - { series: 'betroth_unhosted_logs{job="betroth",instance="a"}', values: 0x10 1x30 }
      - { series: 'betroth_oldest_unfinished_seconds{job="betroth",instance="a"}', values: 0x10 60+60x30 }
      - { series: 'betroth_damaged_transactions{job="betroth",instance="a"}', values: 0x10 1x30 }
      - { series: 'betroth_resource_healthy{job="betroth",instance="a",resource="r"}', values: 1x10 0x30 }
      - { series: 'betroth_extents{job="betroth",instance="a"}', values: 100x40 }
      - { series: 'betroth_reserved_extents{job="betroth",instance="a"}', values: 12x40 }
      - { series: 'betroth_free_extents{job="betroth",instance="a"}', values: 80x10 12x30 }
      - { series: 'betroth_volume_write_seconds_bucket{job="betroth",instance="a",le="0.001"}', values: 0+100x10 1000x30 }
      - { series: 'betroth_volume_write_seconds_bucket{job="betroth",instance="a",le="1"}', values: 0+100x40 }
      - { series: 'betroth_volume_write_seconds_bucket{job="betroth",instance="a",le="+Inf"}', values: 0+100x40 }
      - { series: 'betroth_queue_quota_bytes{job="betroth",instance="a",queue="q"}', values: 100x40 }
      - { series: 'betroth_queue_bytes{job="betroth",instance="a",queue="q"}', values: 50x10 95x30 }
      - { series: 'betroth_queue_dead_letters{job="betroth",instance="a",queue="d"}', values: 0x10 3x30 }
      - { series: 'betroth_overload_refusals_total{job="betroth",instance="a"}', values: 7x10 8+1x30 }
      # Two weeks and 20 minutes after the test's clock starts.
      - { series: 'betroth_certificate_expiry_timestamp_seconds{job="betroth",instance="a"}', values: 1210800x40 }
      # A cluster whose nodes all die, so that only Prometheus's own series is left.
      - { series: 'up{job="betroth-west",instance="w"}', values: 1x10 0x30 }
      - { series: 'betroth_ready{job="betroth-west",instance="w"}', values: 1x10 stale }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - { labels: '{alertname="BetrothNoNodeReady",job="betroth-west"}', value: 1 }
          - { labels: '{alertname="BetrothNodeDown",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothNodeNotReady",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothTakeoversRepeat",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothLogWithoutHost",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothTransactionStuck",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothTransactionDamaged",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothResourceUnhealthy",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothVolumeFilling",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothVolumeFull",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothDiskSlow",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothQueueNearQuota",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothDeadLetters",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothOverloaded",job="betroth"}', value: 1 }
          - { labels: '{alertname="BetrothCertificateExpiring",job="betroth"}', value: 1 }
