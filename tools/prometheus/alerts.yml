# SPDX-License-Identifier: GPL-2.0
# Alert rules for the metrics of "srpt-status --prometheus". Name this file in rule_files.

groups:
  - name: srpt_rs
    rules:
      - alert: SrptBackstoreStalled
        expr: srpt_problem{code="stalled"} > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "A backstore on {{ $labels.instance }} holds commands for {{ with $labels.host }}{{ . }} at {{ end }}{{ $labels.subject }}."

      - alert: SrptBackstoreFailing
        expr: srpt_problem{code="failing"} > 0
        labels:
          severity: critical
        annotations:
          summary: "The backstore {{ $labels.subject }} on {{ $labels.instance }} fails commands."

      # Somebody has set this limit on purpose, so it is no warning.
      - alert: SrptHostThrottled
        expr: avg_over_time(srpt_throttled_commands[5m]) >= 1
        for: 10m
        labels:
          severity: info
        annotations:
          summary: "max_commands slows {{ or $labels.host $labels.acl }} down on {{ $labels.instance }}."

      # Those five have rules of their own.
      - alert: SrptProblem
        expr: srpt_problem{code!~"stalled|failing|command-limit|refused|memory-limit"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "srpt-status on {{ $labels.instance }} reports {{ $labels.code }} for {{ with $labels.host }}{{ . }} at {{ end }}{{ $labels.subject }}."

      # An ACL that nobody has used in the last hour is not missed.
      - alert: SrptInitiatorLost
        expr: srpt_channels{acl!="*"} == 0 and ignoring (host) max_over_time(srpt_channels[1h]) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ or $labels.host $labels.acl }} is no longer logged in to {{ $labels.port }} on {{ $labels.instance }}."

      # Each login causes a few unit attentions, which count as errors.
      - alert: SrptCommandsFailing
        expr: >
          rate(srpt_errors_total[5m]) > 1
          and rate(srpt_errors_total[5m]) > 0.01 * rate(srpt_commands_total[5m])
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the commands of {{ or $labels.host $labels.acl }} fail on {{ $labels.instance }}."

      - alert: SrptCommandsSlow
        expr: histogram_quantile(0.99, rate(srpt_command_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the commands of {{ or $labels.host $labels.acl }} take more than 0.5 s on {{ $labels.instance }}."

      - alert: SrptLoginsRefused
        expr: rate(srpt_refused_logins_total[5m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps refusing logins: {{ $labels.reason }}."

      - alert: SrptMemoryNearlyUsedUp
        expr: srpt_memory_used_bytes / (srpt_memory_limit_bytes > 0) > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its memory budget for {{ $labels.budget }}."

      # node_exporter goes on serving the last file, so no other rule would notice.
      - alert: SrptMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?srpt[.]prom"} > 300
        labels:
          severity: warning
        annotations:
          summary: "The SRP metrics of {{ $labels.instance }} are old; see systemctl status srpt-metrics."
