"""The one importer of the OpenFlow framework: os-ken, or Ryu with LAYERCAST_FRAMEWORK=ryu.

The two share an API. os-ken runs on native threads and Ryu on green ones, so whatever blocks is
taken from here too.
"""

import os
from typing import Any

from layercast.model.errors import LayercastError

NAME = os.environ.get("LAYERCAST_FRAMEWORK", "os-ken")

if NAME == "ryu":
    try:
        import eventlet.wsgi

        # Ryu 4.34 imports this name, which newer eventlets have dropped.
        eventlet.wsgi.ALREADY_HANDLED = getattr(eventlet.wsgi, "ALREADY_HANDLED", object())
        from eventlet.green import select, socket, ssl
        from ryu import cfg
        from ryu.base.app_manager import AppManager
        from ryu.base.app_manager import RyuApp as App
        from ryu.controller import handler, ofp_event
        from ryu.controller.controller import Datapath
        from ryu.controller.event import EventBase
        from ryu.controller.ofp_handler import OFPHandler
        from ryu.lib import hub
        from ryu.ofproto import ofproto_v1_3 as ofproto
    except ImportError as error:
        raise LayercastError(f"Ryu cannot be loaded ({error}); see docs/operations.md") from None
elif NAME == "os-ken":
    import select
    import socket
    import ssl

    from os_ken import cfg
    from os_ken.base.app_manager import AppManager
    from os_ken.base.app_manager import OSKenApp as App
    from os_ken.controller import handler, ofp_event
    from os_ken.controller.controller import Datapath
    from os_ken.controller.event import EventBase
    from os_ken.controller.ofp_handler import OFPHandler
    from os_ken.lib import hub
    from os_ken.ofproto import ofproto_v1_3 as ofproto
else:
    raise LayercastError(f"LAYERCAST_FRAMEWORK is '{NAME}'; choose from os-ken, ryu")

__all__ = [
    "App", "Datapath", "EventBase", "handler", "hub", "ofp_event", "ofproto", "select", "socket",
    "ssl", "start_app",
]  # fmt: skip


def start_app(app_class: type, **arguments: Any) -> Any:
    """The framework's handshake runs on each connection's thread; `listener` supplies those."""
    cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])
    manager = AppManager.get_instance()
    manager.instantiate(OFPHandler)
    app = manager.instantiate(app_class, **arguments)
    app.start()
    return app
