# Prometheus alert rules for Weir. See docs/monitoring.md.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job=~"weir.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read its log."
      - alert: WeirNoReplicaReady
        expr: max by (job) (weir_controller_ready) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No controller is ready, so no new flow is admitted. Ask /readyz why."
      - alert: WeirReplicaNotReady
        expr: weir_controller_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Ask its /readyz why."
      - alert: WeirReplicaLost
        expr: weir_controller_replicas < max_over_time(weir_controller_replicas[1h])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees fewer replicas than within the last hour."
      - alert: WeirStoreStale
        expr: weir_controller_store_age_seconds > 5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not heard from the store. Check etcd and the way to it."
      - alert: WeirStoreFailing
        expr: rate(weir_controller_store_failures_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The store keeps failing for {{ $labels.instance }}. Check its quorum and its disk."
      - alert: WeirSwitchAway
        expr: weir_controller_switches_connected < weir_controller_switches
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks a switch. See: weir show topology"
      - alert: WeirLinkLost
        expr: weir_controller_links < max_over_time(weir_controller_links[1h])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees fewer links than within the last hour. See: weir show topology"
      - alert: WeirSwitchRefused
        expr: increase(weir_controller_refused_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A switch was refused as {{ $labels.reason }}. The controller's log names it."
      - alert: WeirCertificateExpiring
        expr: weir_certificate_seconds_left < max_over_time(weir_certificate_seconds_left[30d]) / 4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} is not being renewed. Check that it reaches a controller."
      - alert: WeirMiddleboxDead
        expr: weir_controller_middlebox_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.middlebox }} is dead. See: weir show chains"
      - alert: WeirChainsStuck
        expr: weir_controller_chain_waiting > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A switch has not confirmed the chains. See: weir show chains"
      - alert: WeirJournalLosing
        expr: increase(weir_controller_journal_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost verdicts. Check the speed of the store."
      - alert: WeirFlowTableFull
        expr: weir_flows / weir_flow_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The flow table of {{ $labels.instance }} is nearly full. Make it larger."
      - alert: WeirPortDropping
        expr: rate(weir_port_rx_dropped_total[5m]) + rate(weir_port_tx_dropped_total[5m]) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} loses frames. Check its load and the workers'."
