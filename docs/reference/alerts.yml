# Prometheus alert rules. Keep the groups that you have a use for.
groups:
  # For the metrics of `rangekv sync --metrics-file`, from a job that runs daily.
  - name: rangekv
    rules:
      - alert: RangekvSyncFailed
        expr: rangekv_sync_success == 0
        annotations:
          summary: "The last sync of {{ $labels.store }} with {{ $labels.peer }} failed."
      - alert: RangekvSyncOverdue
        expr: time() - rangekv_sync_last_run_timestamp_seconds > 26 * 3600
        annotations:
          summary: "No sync of {{ $labels.store }} with {{ $labels.peer }} has ended for 26 hours."
      - alert: RangekvSyncMetricsAbsent
        # This fires only if no job at all reports. Copy it with the labels of each job that must.
        expr: absent(rangekv_sync_last_run_timestamp_seconds)
        for: 1h
        annotations:
          summary: "No sync has written its metrics, or the file is not collected."
      - alert: RangekvDeletesRefused
        expr: rangekv_sync_refused_deletes > 0
        annotations:
          summary: "{{ $labels.peer }} would delete {{ $value }} keys of {{ $labels.store }}, which is over the limit."
      - alert: RangekvStoreDamaged
        expr: rangekv_sync_damaged_ranges > 0 or rangekv_verify_damaged_ranges > 0
        annotations:
          summary: "{{ $labels.store }} has {{ $value }} damaged ranges; see sync --repair."
      - alert: RangekvRangesLost
        expr: rangekv_sync_lost_ranges > 0
        annotations:
          summary: "A repair of {{ $labels.store }} may not have got every record back; sync it with all replicas."
      - alert: RangekvRangesRepaired
        expr: rangekv_sync_repaired_ranges > 0
        annotations:
          summary: "{{ $labels.store }} was damaged and is whole again; check its disk."
      - alert: RangekvVerifyFailing
        # For a job that runs weekly.
        expr: rangekv_verify_success == 0 or time() - rangekv_verify_last_run_timestamp_seconds > 8 * 86400
        annotations:
          summary: "The check of {{ $labels.store }} has failed, or is overdue."
      - alert: RangekvRecordsHeldBack
        expr: rangekv_sync_held_back_records > 0
        annotations:
          summary: "{{ $value }} records were held back between {{ $labels.store }} and {{ $labels.peer }}."
      - alert: RangekvRecordsStranded
        expr: rangekv_sync_stranded_records > 0
        annotations:
          summary: "{{ $value }} deletes can no longer travel between {{ $labels.store }} and {{ $labels.peer }}; run the sync by hand to see the keys."
      - alert: RangekvHorizonRefused
        expr: rangekv_sync_refused_horizons > 0
        annotations:
          summary: "The clock of {{ $labels.store }} or {{ $labels.peer }} is or was wrong; see repair-clock."

  # For the metrics of `rangekv serve --metrics-listen`, scraped by a job named rangekv-hub.
  - name: rangekv-hub
    rules:
      - alert: RangekvHubDown
        expr: up{job="rangekv-hub"} == 0
        for: 2m
        annotations:
          summary: "The hub at {{ $labels.instance }} does not answer."
      - alert: RangekvHubUnhealthy
        expr: rangekv_serve_healthy == 0
        for: 2m
        annotations:
          summary: "The hub at {{ $labels.instance }} cannot serve its store; see its log."
      - alert: RangekvHubServerErrors
        expr: increase(rangekv_serve_syncs_total{outcome="server_error"}[15m]) > 0
        annotations:
          summary: "Syncs have failed by a fault of the hub at {{ $labels.instance }}; see its log and its disk."
      - alert: RangekvHubSyncsFailing
        # Devices lose their links now and then, so this needs both a share and a number.
        expr: |
          sum without (outcome) (increase(rangekv_serve_syncs_total{outcome=~"interrupted|client_error"}[30m])) > 5
          and
          sum without (outcome) (increase(rangekv_serve_syncs_total{outcome=~"interrupted|client_error"}[30m]))
            > 0.25 * sum without (outcome) (increase(rangekv_serve_syncs_total[30m]))
        for: 15m
        annotations:
          summary: "Over a quarter of the syncs with {{ $labels.instance }} fail; see its log and its proxy's."
      - alert: RangekvHubClientsRefused
        # The reason "request" is left out, as every scanner of an open port adds to it.
        expr: increase(rangekv_serve_refusals_total{reason=~"secret|rights"}[30m]) > 5
        annotations:
          summary: "{{ $labels.instance }} keeps refusing clients for their {{ $labels.reason }}; see its log."
      - alert: RangekvHubOverloaded
        expr: increase(rangekv_serve_refusals_total{reason=~"busy|crowd"}[5m]) > 0
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} keeps turning connections away for lack of room ({{ $labels.reason }})."
      - alert: RangekvHubQueueStays
        expr: rangekv_serve_queued_syncs > 0
        for: 15m
        annotations:
          summary: "Clients have been queueing at {{ $labels.instance }} for 15 minutes; see --max-clients."
      - alert: RangekvHubClientStale
        # Set this a little below the age at which you purge.
        expr: time() - rangekv_serve_oldest_sync_timestamp_seconds > 21 * 86400
        annotations:
          summary: "A client of {{ $labels.instance }} has not synced for 21 days; see rangekv clients --stale 21d."
      - alert: RangekvHubClientNeverSynced
        expr: rangekv_serve_unsynced_clients > 0
        for: 3d
        annotations:
          summary: "A client of {{ $labels.instance }} has never synced; see rangekv clients."
      - alert: RangekvHubRecordsHeldBack
        expr: rangekv_serve_held_back_records > 0
        for: 1h
        annotations:
          summary: "Records are held back between {{ $labels.instance }} and its clients; see rangekv clients."
