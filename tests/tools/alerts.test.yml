# SPDX-License-Identifier: GPL-2.0
# For "promtool test rules". A check without exp_alerts requires that the alert is silent.

rule_files:
  - ../../tools/prometheus/alerts.yml

tests:
  - name: a stall is critical after 30 seconds
    interval: 1m
    input_series:
      - series: 'srpt_problem{instance="t1",code="stalled",subject="lun_3"}'
        values: 1x10
      - series: 'srpt_problem{instance="t1",code="port-down",subject="p1"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 0m
        alertname: SrptBackstoreStalled
      - eval_time: 1m
        alertname: SrptBackstoreStalled
        exp_alerts:
          - exp_labels: {severity: critical, instance: t1, code: stalled, subject: lun_3}
            exp_annotations:
              summary: "A backstore on t1 holds commands for lun_3."

  - name: other problems warn after 5 minutes
    interval: 1m
    input_series:
      - series: 'srpt_problem{instance="t1",code="stalled",subject="lun_3"}'
        values: 1x10
      - series: 'srpt_problem{instance="t1",code="port-down",subject="p1"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 4m
        alertname: SrptProblem
      - eval_time: 6m
        alertname: SrptProblem
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, code: port-down, subject: p1}
            exp_annotations:
              summary: "srpt-status on t1 reports port-down for p1."

  - name: an initiator is missed for an hour, unless it never came or has no ACL
    interval: 1m
    input_series:
      - series: 'srpt_channels{instance="t1",port="p1",acl="gone"}'
        values: 2x4 0x70
      - series: 'srpt_channels{instance="t1",port="p1",acl="unused"}'
        values: 0x75
      - series: 'srpt_channels{instance="t1",port="p1",acl="back"}'
        values: 2x6 0 2x67
      - series: 'srpt_channels{instance="t1",port="p1",acl="*"}'
        values: 2x4 0x70
    alert_rule_test:
      - eval_time: 6m
        alertname: SrptInitiatorLost
      - eval_time: 8m
        alertname: SrptInitiatorLost
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, port: p1, acl: gone}
            exp_annotations:
              summary: "gone is no longer logged in to p1 on t1."
      - eval_time: 70m
        alertname: SrptInitiatorLost

  - name: errors count only if they are both frequent and a large share
    interval: 1m
    input_series:
      - series: 'srpt_errors_total{instance="t1",acl="failing"}'
        values: 0+120x20
      - series: 'srpt_commands_total{instance="t1",acl="failing"}'
        values: 0+6000x20
      - series: 'srpt_errors_total{instance="t1",acl="busy"}'
        values: 0+120x20
      - series: 'srpt_commands_total{instance="t1",acl="busy"}'
        values: 0+60000x20
      - series: 'srpt_errors_total{instance="t1",acl="idle"}'
        values: 0+6x20
      - series: 'srpt_commands_total{instance="t1",acl="idle"}'
        values: 0+12x20
    alert_rule_test:
      - eval_time: 9m
        alertname: SrptCommandsFailing
      - eval_time: 16m
        alertname: SrptCommandsFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, acl: failing}
            exp_annotations:
              summary: "Over 1% of the commands of failing fail on t1."

  - name: slow commands count if they are over 1%
    interval: 1m
    input_series:
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="slow",le="0.25"}'
        values: 0+950x20
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="slow",le="1"}'
        values: 0+1000x20
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="slow",le="+Inf"}'
        values: 0+1000x20
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="quick",le="0.25"}'
        values: 0+995x20
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="quick",le="1"}'
        values: 0+1000x20
      - series: 'srpt_command_duration_seconds_bucket{instance="t1",acl="quick",le="+Inf"}'
        values: 0+1000x20
    alert_rule_test:
      - eval_time: 9m
        alertname: SrptCommandsSlow
      - eval_time: 16m
        alertname: SrptCommandsSlow
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, acl: slow}
            exp_annotations:
              summary: "Over 1% of the commands of slow take more than 0.5 s on t1."

  - name: one refusal is no alert, and an initiator that keeps trying is
    interval: 1m
    input_series:
      - series: 'srpt_refused_logins_total{instance="t1",reason="often"}'
        values: 0+1x20
      - series: 'srpt_refused_logins_total{instance="t1",reason="once"}'
        values: 0 1x20
    alert_rule_test:
      - eval_time: 14m
        alertname: SrptLoginsRefused
      - eval_time: 18m
        alertname: SrptLoginsRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, reason: often}
            exp_annotations:
              summary: "t1 keeps refusing logins: often."

  - name: memory counts against its own budget, if that has a limit
    interval: 1m
    input_series:
      - series: 'srpt_memory_used_bytes{instance="t1",budget="data"}'
        values: 95x10
      - series: 'srpt_memory_limit_bytes{instance="t1",budget="data"}'
        values: 100x10
      - series: 'srpt_memory_used_bytes{instance="t1",budget="channels"}'
        values: 850x10
      - series: 'srpt_memory_limit_bytes{instance="t1",budget="channels"}'
        values: 1000x10
      - series: 'srpt_memory_used_bytes{instance="t1",budget="bounced_data"}'
        values: 5x10
      - series: 'srpt_memory_limit_bytes{instance="t1",budget="bounced_data"}'
        values: 0x10
    alert_rule_test:
      - eval_time: 4m
        alertname: SrptMemoryNearlyUsedUp
      - eval_time: 6m
        alertname: SrptMemoryNearlyUsedUp
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, budget: data}
            exp_annotations:
              summary: "t1 uses over 90% of its memory budget for data."

  - name: a file that is no longer written is noticed
    interval: 1m
    input_series:
      - series: 'node_textfile_mtime_seconds{instance="t1",file="/d/srpt.prom"}'
        values: 0+60x10 600x10
      - series: 'node_textfile_mtime_seconds{instance="t1",file="/d/apt.prom"}'
        values: 0x20
    alert_rule_test:
      - eval_time: 14m
        alertname: SrptMetricsStale
      - eval_time: 16m
        alertname: SrptMetricsStale
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, file: /d/srpt.prom}
            exp_annotations:
              summary: "The SRP metrics of t1 are old; see systemctl status srpt-metrics."

  - name: a failing backstore is critical at once, and a host has its name in an alert
    interval: 1m
    input_series:
      - series: 'srpt_problem{instance="t1",code="failing",subject="iblock_0/a"}'
        values: 1x20
      - series: 'srpt_problem{instance="t1",code="no-lun",subject="acl",host="db1"}'
        values: 1x20
      - series: 'srpt_throttled_commands{instance="t1",acl="0x1",host="db1"}'
        values: 9x20
      - series: 'srpt_throttled_commands{instance="t1",acl="0x2"}'
        values: 0 9 0x18
    alert_rule_test:
      - eval_time: 0m
        alertname: SrptBackstoreFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: t1, code: failing, subject: iblock_0/a}
            exp_annotations:
              summary: "The backstore iblock_0/a on t1 fails commands."
      - eval_time: 11m
        alertname: SrptProblem
        exp_alerts:
          - exp_labels: {severity: warning, instance: t1, code: no-lun, subject: acl, host: db1}
            exp_annotations:
              summary: "srpt-status on t1 reports no-lun for db1 at acl."
      - eval_time: 11m
        alertname: SrptHostThrottled
        exp_alerts:
          - exp_labels: {severity: info, instance: t1, acl: "0x1", host: db1}
            exp_annotations:
              summary: "max_commands slows db1 down on t1."
