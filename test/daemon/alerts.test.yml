# For `promtool test rules`. Instance "sick" has every fault, and "well" has none.
rule_files: [../../docker/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="rowcast", instance="sick"}', values: 0x90 }
      - { series: 'up{job="rowcast", instance="well"}', values: 1x90 }
      - { series: 'rowcast_recent_flip_calls{instance="sick", queryid="7"}', values: _x70 40x20 }
      - { series: 'rowcast_recent_flip_calls{instance="well", queryid="7"}', values: 40x15 }
      - { series: 'rowcast_banned_rewrites_total{instance="sick"}', values: 0x60 1x30 }
      - { series: 'rowcast_banned_rewrites_total{instance="well"}', values: 3x90 }
      - { series: 'rowcast_models{instance="sick"}', values: 0x90 }
      - { series: 'rowcast_models{instance="well"}', values: 1x90 }
      - { series: 'rowcast_model_files_failing{instance="sick"}', values: 1x90 }
      - { series: 'rowcast_model_files_failing{instance="well"}', values: 0x90 }
      - { series: 'rowcast_model_age_seconds{instance="sick"}', values: 1300000+60x90 }
      - { series: 'rowcast_model_age_seconds{instance="well"}', values: 86400+60x90 }
      - { series: 'rowcast_model_age_seconds{instance="well", database="unchanged"}', values: 1300000+60x90 }
      - { series: 'rowcast_table_changed_ratio{instance="sick", table="grown"}', values: 0.7x90 }
      - { series: 'rowcast_table_changed_ratio{instance="well", database="unchanged"}', values: 0x90 }
      - { series: 'rowcast_table_stale{instance="sick", table="grown", reason="inserts"}', values: 1x90 }
      - { series: 'rowcast_table_stale{instance="sick", table="grown", reason="updates"}', values: 1x90 }
      - { series: 'rowcast_table_stale{instance="well", table="refreshed", reason="inserts"}', values: _x70 1x20 }
      - { series: 'rowcast_refresh_failing{instance="sick"}', values: 1x90 }
      - { series: 'rowcast_refresh_failing{instance="well"}', values: 0x75 1x15 }
      - { series: 'rowcast_refresh_lag_seconds{instance="sick"}', values: 86400+60x90 }
      - { series: 'rowcast_refresh_lag_seconds{instance="well"}', values: 0+60x90 }
      - { series: 'rowcast_table_drift_ratio{instance="sick", table="grown"}', values: 3x90 }
      - { series: 'rowcast_table_drift_ratio{instance="sick", table="shrunk"}', values: 0.2x90 }
      - { series: 'rowcast_table_drift_ratio{instance="well", table="steady"}', values: 1.2x90 }
      - { series: 'rowcast_declines_total{instance="sick", reason="changed_column"}', values: 0+1x90 }
      - { series: 'rowcast_declines_total{instance="well", reason="unknown_table"}', values: 0+100x90 }
      - { series: 'rowcast_requests_total{instance="sick", result="ok"}', values: 0+1000x90 }
      - { series: 'rowcast_requests_total{instance="sick", result="overloaded"}', values: 0+50x90 }
      - { series: 'rowcast_requests_total{instance="sick", result="unauthorized"}', values: 0+50x90 }
      - { series: 'rowcast_requests_total{instance="well", result="ok"}', values: 0+1000x90 }
      - { series: 'rowcast_requests_total{instance="well", result="overloaded"}', values: 0+1x90 }
      - { series: 'rowcast_requests_total{instance="well", result="unauthorized"}', values: 0+1x90 }
      - { series: 'rowcast_request_duration_seconds_bucket{instance="sick", le="0.025"}', values: 0+90x90 }
      - { series: 'rowcast_request_duration_seconds_bucket{instance="sick", le="0.05"}', values: 0+100x90 }
      - { series: 'rowcast_request_duration_seconds_bucket{instance="sick", le="+Inf"}', values: 0+100x90 }
      - { series: 'rowcast_request_duration_seconds_bucket{instance="well", le="0.025"}', values: 0+100x90 }
      - { series: 'rowcast_request_duration_seconds_bucket{instance="well", le="+Inf"}', values: 0+100x90 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - { labels: '{alertname="RowcastDown", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastPlanFlip", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastRewriteBanned", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastNoModel", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastBadModelFile", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastModelOld", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastRefreshFailing", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastRefreshBehind", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastTableDrift", instance="sick"}', value: 2 }
          - { labels: '{alertname="RowcastSchemaChanged", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastOverloaded", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastRequestsFailing", instance="sick"}', value: 1 }
          - { labels: '{alertname="RowcastSlow", instance="sick"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'rowcast_table_stale{instance="sick", table="grown", reason="inserts"}', values: 1x1500 }
      - { series: 'rowcast_table_stale{instance="well", table="waiting", reason="inserts"}', values: _x1200 1x300 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="RowcastTableStale", alertstate="firing"})
        eval_time: 25h
        exp_samples:
          - { labels: '{instance="sick"}', value: 1 }
