"""Mirrors a watch with a stock SSE library, whose own reconnecting is all that it has.

Usage: watcher.py URL, with the token in TOKEN. It fails on a reset. Whenever a key that
ends in /report is put, it prints that key's value, its count of streams and its mirror.
"""

import json
import os
import sys

from requests_sse import EventSource


def main() -> None:
    headers = {"Authorization": f"Bearer {os.environ['TOKEN']}"}
    mirror: dict[str, object] = {}
    streams = 0
    with EventSource(sys.argv[1], headers=headers, timeout=30) as source:
        for event in source:
            data = json.loads(event.data or "{}")
            if event.type == "reset":
                sys.exit(f"reset: {data['reason']}")
            elif event.type == "ready":
                streams += 1
            elif event.type == "delete":
                mirror.pop(data["key"], None)
            elif event.type == "put" and data["key"].endswith("/report"):
                report = {"asked": data["value"], "streams": streams, "mirror": mirror}
                print(json.dumps(report), flush=True)
            elif event.type == "put":
                mirror[data["key"]] = data["value"]


if __name__ == "__main__":
    main()
