# Alert rules for Prometheus. docs/monitoring.md says how to use them.
groups:
  - name: layercast
    rules:
      # For channels that should always be on air, leave out the second condition.
      - alert: LayercastOffAir
        expr: layercast_session_on_air == 0 and layercast_session_receivers > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.session }} has viewers, but is off air"

      - alert: LayercastViewersUnserved
        expr: layercast_session_unserved_receivers > 0 and layercast_session_on_air == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Viewers of {{ $labels.session }} get nothing: {{ $value }}"

      # The plan fills links to 95% on purpose, so a link is full only beyond that.
      - alert: LayercastLinkFull
        expr: layercast_link_measured_bps > 0.98 * (layercast_link_capacity_bps > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.from }} to {{ $labels.to }} is full"

      - alert: LayercastLinkLosesPackets
        expr: layercast_link_loss_ratio > 0.01
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.from }} to {{ $labels.to }} loses packets"

      - alert: LayercastSwitchOutOfContact
        expr: layercast_switch_connected == 0 unless layercast_switch_drained == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.switch }} is out of contact"

      # Without its controller, none of the rules above can fire.
      - alert: LayercastControllerDown
        expr: up{job="layercast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer"
