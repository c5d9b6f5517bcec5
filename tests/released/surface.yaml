# What the first release (commit cc50fec) offered. Never remove a name from this file.
commands: [demo, lab, run, status, plan, partition, compare, check, send, receive, relay]
exports: [InputError, Partition, partition, plan]
fields of Partition: [rates, seconds, sizes, unserved, utility]
settings of plan(): [aggregate, allow, coding, cumulative, default_capacity, default_delay, group,
  group_caps, headroom, ladder, layer_rates, layers, loss_tolerance, max_delay, max_rate, min_rate,
  mode, move_rule, name, partition, port, protect, query_interval, receivers, redundancy, routing,
  sharing, sizing, solver_limit, source, utility, weight]
arguments of plan(): ["0:topology", "1:policy=None", "2:events=None", seed=1, settings]
arguments of partition(): ["0:rates", "1:layers", aggregate=0, "group_caps=()", "ladder=()",
  loss_tolerance=0.0, max_rate=inf, megabit=1.0, method=exact, min_rate=0.0, mode=layered,
  move_rule=release, utility=fairness, weights=1.0]
flags of demo: [--aggregate, --allow, --coding, --cumulative, --default-capacity, --default-delay,
  --events, --group, --group-caps, --headroom, --http, --json, --ladder, --layer-rates, --layers,
  --loss-tolerance, --max-delay, --max-rate, --min-rate, --mode, --move-rule, --name,
  --no-cumulative, --no-relays, --partition, --policy, --port, --protect, --query-interval,
  --receivers, --redundancy, --routing, --scale, --seconds, --seed, --sharing, --shell, --sizing,
  --solver-limit, --source, --stay, --topo, --utility, --video, --weight]
flags of lab: [--aggregate, --allow, --coding, --cumulative, --default-capacity, --default-delay,
  --events, --group, --group-caps, --headroom, --http, --json, --ladder, --layer-rates, --layers,
  --loss-tolerance, --max-delay, --max-rate, --min-rate, --mode, --move-rule, --name,
  --no-cumulative, --no-relays, --partition, --policy, --port, --protect, --query-interval,
  --receivers, --redundancy, --routing, --scale, --seconds, --seed, --sharing, --shell, --sizing,
  --solver-limit, --source, --stay, --topo, --utility, --video, --weight]
flags of run: [--cluster, --http, --listen, --no-probe, --policy, --state, --tls-ca, --tls-cert,
  --tls-key, --token, --topo]
flags of status: [--json, --token, --url, --watch]
flags of plan: [--aggregate, --allow, --coding, --cumulative, --default-capacity, --default-delay,
  --events, --group, --group-caps, --headroom, --json, --ladder, --layer-rates, --layers,
  --loss-tolerance, --max-delay, --max-rate, --min-rate, --mode, --move-rule, --name,
  --no-cumulative, --partition, --plot, --policy, --port, --protect, --query-interval, --receivers,
  --redundancy, --routing, --seed, --sharing, --sizing, --solver-limit, --source, --topo, --utility,
  --weight]
flags of partition: [--aggregate, --column, --decimal, --group-caps, --json, --ladder, --layers,
  --loss-tolerance, --max-rate, --method, --min-rate, --mode, --move-rule, --plot, --utility, rates]
flags of compare: [--aggregate, --allow, --coding, --csv, --cumulative, --default-capacity,
  --default-delay, --events, --group, --group-caps, --headroom, --json, --ladder, --layer-rates,
  --layers, --loss-tolerance, --max-delay, --max-rate, --min-rate, --mode, --move-rule, --name,
  --no-cumulative, --partition, --plot, --policy, --port, --protect, --query-interval, --receivers,
  --redundancy, --routing, --seed, --seeds, --sharing, --sizing, --solver-limit, --source, --topo,
  --utility, --weight]
flags of check: [--json, files]
flags of send: [--group, --input, --interface, --json, --layer-rates, --max-height, --pad, --port,
  --seconds, --video, session]
flags of receive: [--group, --interface, --json, --layer-rates, --log, --max-layers, --max-rate,
  --no-measure, --output, --port, --preview, --seconds, session]
flags of relay: [--interface, --json, --seconds]
methods: [coding=auto, coding=lion, coding=milp, coding=rounding, move_rule=deviation,
  move_rule=rate, move_rule=release, move_rule=strict, partition=dp, partition=equal,
  partition=exact, partition=lmmc, partition=single, routing=coded, routing=lvmsr, routing=shortest,
  routing=steiner, sharing=max-min, sharing=prices, sizing=anneal, sizing=constant, sizing=doubling,
  sizing=flows, sizing=halving, sizing=linear-down, sizing=linear-up, sizing=random,
  utility=fairness, utility=log, utility=throughput]
keys of plan: [hosts, links, links.capacity_bps, links.capacity_source, links.cost, links.delay_ms,
  links.from, links.id, links.load_bps, links.to, links.unicast_bps, links.up, notes, plan_seconds,
  sessions, sessions.bound_bps, sessions.coding, sessions.cost, sessions.delay_ms,
  sessions.fairness, sessions.gap, sessions.jitter_ms, sessions.layers, sessions.layers.group,
  sessions.layers.links, sessions.layers.links.from, sessions.layers.links.id,
  sessions.layers.links.rate_bps, sessions.layers.links.to, sessions.layers.rate_bps,
  sessions.layers.strands, sessions.layers.strands.inputs, sessions.layers.strands.links,
  sessions.layers.strands.links.from, sessions.layers.strands.links.id,
  sessions.layers.strands.links.to, sessions.layers.strands.rate_bps, sessions.layers.strands.root,
  sessions.mode, sessions.name, sessions.notes, sessions.optimal, sessions.partition,
  sessions.receivers, sessions.receivers.at, sessions.receivers.delay_ms,
  sessions.receivers.fairness, sessions.receivers.host, sessions.receivers.isolated_bps,
  sessions.receivers.jitter_ms, sessions.receivers.layer_numbers, sessions.receivers.layers,
  sessions.receivers.mean_delay_ms, sessions.receivers.rate_bps, sessions.receivers.reason,
  sessions.relays, sessions.routing, sessions.satisfaction, sessions.source, sessions.table_entries,
  sessions.throughput_bps, sessions.traffic_cost]
keys of partition: [rates, seconds, sizes, skipped, unit, unserved, utility]
keys of compare: [rows, rows.cost, rows.cost_spread, rows.delay_ms, rows.delay_ms_spread,
  rows.fairness, rows.fairness_spread, rows.jitter_ms, rows.jitter_ms_spread, rows.layers,
  rows.partition, rows.plan_seconds, rows.plan_seconds_spread, rows.routing, rows.runs,
  rows.table_entries, rows.table_entries_spread, rows.throughput_bps, rows.throughput_bps_spread,
  seeds, topology]
keys of check: [files, files.file, files.kind, files.message, files.ok]
keys of send: [layers, layers.bytes, layers.group, layers.packets, layers.rate_bps, session]
keys of receive: [at, bytes, corrupt, duplicates, first_packet_ms, frames, layers, longest_gap_ms,
  lost, measured_bps, packets, reported_bps, session]
keys of relay: [received, sent]
keys of cluster: [etcd, generation, leader, role]
keys of status: [counters, counters.moves, counters.packets, counters.plans, counters.refusals,
  counters.repairs, counters.reports, hosts, links, links.capacity_bps, links.capacity_source,
  links.cost, links.delay_ms, links.from, links.id, links.load_bps, links.to, links.unicast_bps,
  links.up, plain_groups, plain_groups.group, plain_groups.ports, plain_groups.senders,
  plan_seconds, sessions, sessions.cost, sessions.delay_ms, sessions.detours_short_of_room,
  sessions.fairness, sessions.jitter_ms, sessions.layers, sessions.layers.group,
  sessions.layers.links, sessions.layers.links.from, sessions.layers.links.id,
  sessions.layers.links.rate_bps, sessions.layers.links.to, sessions.layers.rate_bps, sessions.mode,
  sessions.name, sessions.notes, sessions.partition, sessions.receivers, sessions.receivers.at,
  sessions.receivers.delay_ms, sessions.receivers.fairness, sessions.receivers.host,
  sessions.receivers.isolated_bps, sessions.receivers.jitter_ms, sessions.receivers.layer_numbers,
  sessions.receivers.layers, sessions.receivers.mean_delay_ms, sessions.receivers.rate_bps,
  sessions.receivers.reason, sessions.routing, sessions.satisfaction, sessions.source,
  sessions.table_entries, sessions.throughput_bps, sessions.traffic_cost, sessions.unprotected,
  settled, switches, switches.connected, switches.dpid, switches.entries, switches.name, warnings]
keys of events: [join, join.host, join.layers, join.session, layers, layers.host, layers.layers,
  layers.session, leave, leave.host, leave.session, link, link.capacity_bps, link.from, link.id,
  link.to, link.up, rates, rates.rates_bps, rates.session]
keys of Hello: [max_layers, reported_bps, role, sending_bps, session, wants_train]
keys of Announcement: [coded, error, granted, layers, loss_tolerance, max_layers, measure, port,
  redundancy, replicated, session]
routes: ["DELETE /api/v1/sessions/{name}", "DELETE /api/v1/sessions/{name}/receivers/{host}",
  "GET /", "GET /api/v1/events", "GET /api/v1/lab", "GET /api/v1/lab/stream",
  "GET /api/v1/sessions", "GET /api/v1/sessions/{name}", "GET /api/v1/sessions/{name}/receivers",
  "GET /api/v1/status", "GET /healthz", "GET /metrics", "GET /openapi.json",
  "POST /api/v1/lab/events", "PUT /api/v1/sessions/{name}",
  "PUT /api/v1/sessions/{name}/receivers/{host}"]
metrics: [layercast_layer_rate_bps, layercast_link_capacity_bps, layercast_link_load_bps,
  layercast_link_up, layercast_moves, layercast_packets, layercast_plan_seconds, layercast_plans,
  layercast_refusals, layercast_repairs, layercast_report_seconds, layercast_reports,
  layercast_session_fairness, layercast_session_receivers, layercast_session_throughput_bps,
  layercast_switches, layercast_warnings]
keys of lab: [notes, sessions.receivers.duplicates, sessions.receivers.first_packet_ms,
  sessions.receivers.lost, sessions.receivers.measured_bps]
