# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy site, with a clock out for service and a short holdover, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="clockchoir"}', values: 1x90}
      - {series: 'clockchoir_locked{site="lab"}', values: 1x85 0x2 1x1}
      - {series: 'clockchoir_mode{site="lab", mode="holdover"}', values: 0x85 1x2 0x1}
      - {series: 'clockchoir_bound_seconds{site="lab"}', values: 0.00000002x90}
      - {series: 'clockchoir_clock_mode{site="lab", clock="a", mode="out_of_service"}', values: 1x90}
      - {series: 'clockchoir_clock_mode{site="lab", clock="a", mode="down"}', values: 0x90}
      - {series: 'clockchoir_receiver_state{site="lab", receiver="roof", state="good"}', values: 1x90}
      - {series: 'clockchoir_link_faulty{site="lab", at="a", to="b"}', values: 0x90}
      - {series: 'clockchoir_alarms{site="lab", service="a"}', values: 0x90}
      - {series: 'clockchoir_occurrences_total{site="lab", service="supervisor", kind="epochs"}', values: 0+60x90}
      - {series: 'clockchoir_occurrences_total{site="lab", service="supervisor", kind="missed_epochs"}', values: 0x50 1x39}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', eval_time: 90m, exp_samples: []}

  - name: the supervisor stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="clockchoir"}', values: 1x4 0x10}
    alert_rule_test:
      - {alertname: ClockchoirSupervisorDown, eval_time: 6m, exp_alerts: []}
      - alertname: ClockchoirSupervisorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: clockchoir, severity: critical}
            exp_annotations: {summary: "The supervisor does not answer, so nothing is known of the time."}

  - name: a long loss of GNSS
    interval: 1m
    input_series:
      - {series: 'clockchoir_locked{site="lab"}', values: 0x70}
      - {series: 'clockchoir_mode{site="lab", mode="holdover"}', values: 1x70}
      - {series: 'clockchoir_bound_seconds{site="lab"}', values: 0.00000002x39 0.00000015x30}
      - {series: 'clockchoir_receiver_state{site="lab", receiver="roof", state="good"}', values: 0x70}
    alert_rule_test:
      - alertname: ClockchoirHoldover
        eval_time: 6m
        exp_alerts:
          - exp_labels: {site: lab, mode: holdover, severity: warning}
            exp_annotations: {summary: lab is in holdover.}
      - alertname: ClockchoirReceiverUnused
        eval_time: 16m
        exp_alerts:
          - exp_labels: {site: lab, receiver: roof, state: good, severity: warning}
            exp_annotations: {summary: Receiver roof of lab is silent or excluded.}
      - {alertname: ClockchoirBoundTooWide, eval_time: 45m, exp_alerts: []}
      - alertname: ClockchoirBoundTooWide
        eval_time: 55m
        exp_alerts:
          - exp_labels: {site: lab, severity: critical}
            exp_annotations: {summary: lab may be 150ns from true time.}
      - alertname: ClockchoirUnlocked
        eval_time: 61m
        exp_alerts:
          - exp_labels: {site: lab, severity: critical}
            exp_annotations: {summary: lab has not been locked for an hour.}

  - name: a dead agent, an overloaded one and a stalled supervisor
    interval: 1m
    input_series:
      - {series: 'clockchoir_clock_mode{site="lab", clock="c", mode="down"}', values: 1x30}
      - {series: 'clockchoir_link_faulty{site="lab", at="b", to="c"}', values: 1x30}
      - {series: 'clockchoir_alarms{site="lab", service="supervisor"}', values: 1x30}
      - {series: 'clockchoir_occurrences_total{site="lab", service="a", kind="epochs"}', values: 0+58x30}
      - {series: 'clockchoir_occurrences_total{site="lab", service="a", kind="missed_epochs"}', values: 0+2x30}
      - {series: 'clockchoir_occurrences_total{site="lab", service="supervisor", kind="epochs"}', values: 0+60x10 600x19}
    alert_rule_test:
      - alertname: ClockchoirClockLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {site: lab, clock: c, mode: down, severity: warning}
            exp_annotations: {summary: "Clock c of lab: down."}
      - alertname: ClockchoirLinkFaulty
        eval_time: 16m
        exp_alerts:
          - exp_labels: {site: lab, at: b, to: c, severity: warning}
            exp_annotations: {summary: Link b-c of lab is not good.}
      - alertname: ClockchoirAlarm
        eval_time: 11m
        exp_alerts:
          - exp_labels: {site: lab, service: supervisor, severity: warning}
            exp_annotations: {summary: supervisor of lab has an alarm; run clockchoir status.}
      - alertname: ClockchoirEpochsMissed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {site: lab, service: a, severity: warning}
            exp_annotations: {summary: "a of lab misses over 1 % of its epochs; check its host's load."}
      - {alertname: ClockchoirSupervisorStalled, eval_time: 10m, exp_alerts: []}
      - alertname: ClockchoirSupervisorStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {site: lab, service: supervisor, kind: epochs, severity: critical}
            exp_annotations: {summary: The supervisor of lab answers but runs no epochs.}
