# No failure of the daemon fails a statement: PostgreSQL plans with its own estimates. So these are all warnings.
groups:
  - name: rowcast
    rules:
      - alert: RowcastDown
        expr: up{job="rowcast"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The daemon at {{ $labels.instance }} does not answer, or refuses Prometheus's token.

      - alert: RowcastPlanFlip
        expr: rowcast_recent_flip_calls
        labels: { severity: warning }
        annotations:
          summary: >-
            The plan of query id {{ $labels.queryid }} in {{ $labels.database }} flipped at {{ $labels.since }}, and
            {{ $value }} calls suffered. {{ $labels.cause }} Action: {{ $labels.action }}.
          description: rowcast status --statement={{ $labels.queryid }} shows the statement and both plans.

      - alert: RowcastRewriteBanned
        expr: increase(rowcast_banned_rewrites_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A rewrite gave other rows in a trial, and is banned. The daemon's log names the statement.

      - alert: RowcastNoModel
        expr: rowcast_models == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The daemon has no model. Its log says why, or run rowcast train.

      - alert: RowcastBadModelFile
        expr: rowcast_model_files_failing > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A model file cannot be loaded. The daemon's log says why.

      - alert: RowcastModelOld
        # Under --db, an old model only means that the database has not changed.
        expr: >-
          rowcast_model_age_seconds > 14 * 86400
          and on (instance, database, system) rowcast_table_changed_ratio > 0.05
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The model of {{ $labels.database }} is over two weeks old, and its tables change. Serve it with --db.

      - alert: RowcastRefreshFailing
        expr: rowcast_refresh_failing > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The daemon cannot reach a database, or cannot refresh its model. Its log says why.

      - alert: RowcastRefreshBehind
        expr: rowcast_refresh_lag_seconds > 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A change has waited for a new model for over a day. Raise --refresh-load, or use --read-from.

      - alert: RowcastTableStale
        expr: max without (reason) (rowcast_table_stale) > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: Table {{ $labels.table }} has been stale for a day. Serve its model with --db, or raise --refresh-load.

      - alert: RowcastTableDrift
        expr: rowcast_table_drift_ratio > 2 or rowcast_table_drift_ratio < 0.5
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Table {{ $labels.table }} has doubled or halved since training. Train again.

      - alert: RowcastSchemaChanged
        expr: sum without (reason) (rate(rowcast_declines_total{reason=~"recreated_table|changed_column"}[15m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Tables or columns have changed since training, and are left to PostgreSQL. Train again.

      - alert: RowcastOverloaded
        expr: >-
          sum without (result) (rate(rowcast_requests_total{result="overloaded"}[5m]))
          / sum without (result) (rate(rowcast_requests_total[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The daemon sheds over 1% of requests. Raise --workers or rowcast.min_cost.

      - alert: RowcastRequestsFailing
        expr: >-
          sum without (result) (rate(rowcast_requests_total{result=~"internal|invalid_request|unauthorized"}[5m]))
          / sum without (result) (rate(rowcast_requests_total[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of requests fail. Run rowcast doctor.

      - alert: RowcastSlow
        expr: histogram_quantile(0.99, rate(rowcast_request_duration_seconds_bucket[5m])) > 0.025
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The slowest 1% of requests take over half of the default rowcast.timeout.
