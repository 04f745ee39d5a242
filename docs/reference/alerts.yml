# Prometheus alert rules for the metrics of `rangekv sync --metrics-file`, for a job that runs daily.
groups:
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
