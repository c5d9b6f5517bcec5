"""The only module that imports the framework: os-ken, or Ryu with LAYERCAST_FRAMEWORK=ryu."""

import os
from typing import Any

from layercast.model.errors import LayercastError

NAME = os.environ.get("LAYERCAST_FRAMEWORK", "os-ken")

if NAME == "ryu":
    try:
        import eventlet.wsgi

        # Ryu 4.34 imports this name, which newer eventlets have dropped.
        eventlet.wsgi.ALREADY_HANDLED = getattr(eventlet.wsgi, "ALREADY_HANDLED", object())
        from eventlet.green.select import select
        from ryu import cfg
        from ryu.base.app_manager import AppManager
        from ryu.base.app_manager import RyuApp as App
        from ryu.controller import handler, ofp_event
        from ryu.controller.controller import Datapath
        from ryu.controller.ofp_handler import OFPHandler
        from ryu.lib import hub
        from ryu.ofproto import ofproto_parser
        from ryu.ofproto import ofproto_v1_3 as ofproto
    except ImportError as error:
        raise LayercastError(f"Ryu cannot be loaded ({error}); see docs/operations.md") from None
elif NAME == "os-ken":
    from select import select

    from os_ken import cfg
    from os_ken.base.app_manager import AppManager
    from os_ken.base.app_manager import OSKenApp as App
    from os_ken.controller import handler, ofp_event
    from os_ken.controller.controller import Datapath
    from os_ken.controller.ofp_handler import OFPHandler
    from os_ken.lib import hub
    from os_ken.ofproto import ofproto_parser
    from os_ken.ofproto import ofproto_v1_3 as ofproto
else:
    raise LayercastError(f"LAYERCAST_FRAMEWORK is '{NAME}'; choose from os-ken, ryu")

__all__ = [
    "App",
    "AppManager",
    "Datapath",
    "cfg",
    "handler",
    "hub",
    "ofp_event",
    "ofproto",
    "select",
]


def read_no_options() -> None:
    cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])


def load_app(app_class: type, **arguments: Any) -> Any:
    """Load an app beside the handshake app. `connection` drives both, without threads."""
    read_no_options()
    manager = AppManager.get_instance()
    manager.instantiate(OFPHandler)
    return manager.instantiate(app_class, **arguments)


def dispatch(datapath: Any, data: bytes) -> None:
    """Parse one message and give it to the apps, as the framework's own receiving thread would."""
    if message := ofproto_parser.msg(datapath, *ofproto_parser.header(data), data):
        event, handshake, state = (
            ofp_event.ofp_msg_to_ev(message),
            datapath.ofp_brick,
            datapath.state,
        )
        handshake.send_event_to_observers(event, state)
        for handle in list(handshake.get_handlers(event, state)):
            handle(event)
