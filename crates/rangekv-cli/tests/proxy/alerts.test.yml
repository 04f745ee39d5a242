# For `promtool test rules`. In each case the hub `bad` must raise an alert, and `good`, which comes close, must not.
rule_files: [../../../../docs/reference/alerts.yml]
evaluation_interval: 5m
tests:
  # A restart is no outage, and other jobs are not hubs.
  - interval: 5m
    input_series:
      - { series: 'up{instance="bad", job="rangekv-hub"}', values: 1 0 0 }
      - { series: 'up{instance="good", job="rangekv-hub"}', values: 1 1 0 }
      - { series: 'up{instance="good", job="node"}', values: 0 0 0 }
    alert_rule_test:
      - alertname: RangekvHubDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: bad, job: rangekv-hub }
            exp_annotations: { summary: "The hub at bad does not answer." }

  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_healthy{instance="bad"}', values: 1 0 0 }
      - { series: 'rangekv_serve_healthy{instance="good"}', values: 1 1 0 }
    alert_rule_test:
      - alertname: RangekvHubUnhealthy
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "The hub at bad cannot serve its store; see its log." }

  # One is enough, but not one of long ago, nor a counter that a restart has reset.
  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_syncs_total{instance="bad", outcome="server_error"}', values: 0x5 1 }
      - { series: 'rangekv_serve_syncs_total{instance="good", outcome="server_error"}', values: 0 1x4 0 }
      - { series: 'rangekv_serve_syncs_total{instance="good", outcome="client_error"}', values: 0+1x6 }
    alert_rule_test:
      - alertname: RangekvHubServerErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, outcome: server_error }
            exp_annotations: { summary: "Syncs have failed by a fault of the hub at bad; see its log and its disk." }

  # Neither a small share of many syncs counts, nor a large share of a few.
  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_syncs_total{instance="bad", outcome="complete"}', values: 0+10x12 }
      - { series: 'rangekv_serve_syncs_total{instance="bad", outcome="interrupted"}', values: 0+2x12 }
      - { series: 'rangekv_serve_syncs_total{instance="bad", outcome="client_error"}', values: 0+2x12 }
      - { series: 'rangekv_serve_syncs_total{instance="good", outcome="complete"}', values: 0+100x12 }
      - { series: 'rangekv_serve_syncs_total{instance="good", outcome="interrupted"}', values: 0+10x12 }
      - { series: 'rangekv_serve_syncs_total{instance="quiet", outcome="interrupted"}', values: 0x6 1x5 }
    alert_rule_test:
      - alertname: RangekvHubSyncsFailing
        eval_time: 1h
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "Over a quarter of the syncs with bad fail; see its log and its proxy's." }

  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_refusals_total{instance="bad", reason="secret"}', values: 0+2x6 }
      - { series: 'rangekv_serve_refusals_total{instance="good", reason="rights"}', values: 0x3 2x2 }
      - { series: 'rangekv_serve_refusals_total{instance="good", reason="request"}', values: 0+100x6 }
    alert_rule_test:
      - alertname: RangekvHubClientsRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, reason: secret }
            exp_annotations: { summary: "bad keeps refusing clients for their secret; see its log." }

  # One burst passes.
  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_refusals_total{instance="bad", reason="busy"}', values: 0+1x6 }
      - { series: 'rangekv_serve_refusals_total{instance="good", reason="busy"}', values: 0x5 500 }
    alert_rule_test:
      - alertname: RangekvHubOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, reason: busy }
            exp_annotations: { summary: "bad keeps turning connections away for lack of room (busy)." }

  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_queued_syncs{instance="bad"}', values: 3x4 }
      - { series: 'rangekv_serve_queued_syncs{instance="good"}', values: 90 90 0 90 90 }
    alert_rule_test:
      - alertname: RangekvHubQueueStays
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "Clients have been queueing at bad for 15 minutes; see --max-clients." }

  # The clock starts at 0, so these synced 22 and 20 days ago.
  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_oldest_sync_timestamp_seconds{instance="bad"}', values: -1900800 }
      - { series: 'rangekv_serve_oldest_sync_timestamp_seconds{instance="good"}', values: -1728000 }
    alert_rule_test:
      - alertname: RangekvHubClientStale
        eval_time: 0m
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "A client of bad has not synced for 21 days; see rangekv clients --stale 21d." }

  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_unsynced_clients{instance="bad"}', values: 1x900 }
      - { series: 'rangekv_serve_unsynced_clients{instance="good"}', values: 0x300 1x600 }
    alert_rule_test:
      - alertname: RangekvHubClientNeverSynced
        eval_time: 73h
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "A client of bad has never synced; see rangekv clients." }

  - interval: 5m
    input_series:
      - { series: 'rangekv_serve_held_back_records{instance="bad"}', values: 2x13 }
      - { series: 'rangekv_serve_held_back_records{instance="good"}', values: 0x6 2x6 }
    alert_rule_test:
      - alertname: RangekvHubRecordsHeldBack
        eval_time: 65m
        exp_alerts:
          - exp_labels: { instance: bad }
            exp_annotations: { summary: "Records are held back between bad and its clients; see rangekv clients." }
