"""A moto server on loopback whose replies can be delayed, failed or cut short."""

import logging
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import get_canned_acl, s3_backends
from werkzeug.serving import make_server


class LoopbackS3:
    def __init__(self):
        self.endpoint = ""
        self.delay_s = 0.0
        self.faults = defaultdict(list)  # by the end of a path: a status, a body, "cut", "silence"
        self.requests = []  # (path, status)
        self.most_at_once = 0
        self._waiting = 0
        self._lock = threading.Lock()
        self._app = create_backend_app("s3")
        self._store = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def put(self, bucket, key, content, acl="public-read"):
        if bucket not in self._store.buckets:
            self._store.create_bucket(bucket, "us-east-1")
            self._store.put_bucket_acl(bucket, get_canned_acl("public-read"))
        self._store.put_object(bucket, key, content).set_acl(get_canned_acl(acl))

    def put_folder(self, bucket, folder):
        for path in Path(folder).rglob("*"):
            if path.is_file():
                self.put(bucket, path.relative_to(folder).as_posix(), path.read_bytes())

    def behave(self):
        self.delay_s, self.most_at_once = 0.0, 0
        self.faults.clear()
        self.requests.clear()

    def __call__(self, environ, start_response):
        path = environ["PATH_INFO"]
        with self._lock:
            due = (queue for end, queue in self.faults.items() if queue and path.endswith(end))
            fault = next(due, [None]).pop(0)
            self._waiting += 1
            self.most_at_once = max(self.most_at_once, self._waiting)
        time.sleep(1 if fault == "silence" else self.delay_s)
        with self._lock:
            self._waiting -= 1
        if isinstance(fault, int):
            self.requests.append((path, fault))
            start_response(f"{fault} Failed", [("Content-Length", "0")])
            return []
        if isinstance(fault, bytes):
            self.requests.append((path, 200))
            start_response("200 OK", [("Content-Length", str(len(fault))), ("ETag", '"wrong"')])
            return [fault]

        def note_status(status, headers):
            if fault != "silence":
                self.requests.append((path, int(status[:3])))
            return start_response(status, headers)

        body = b"".join(self._app(environ, note_status))
        return [body[: len(body) // 2] if fault == "cut" else body]


@contextmanager
def serve():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3 = LoopbackS3()
    server = make_server("127.0.0.1", 0, s3, threaded=True)
    s3.endpoint = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield s3
    finally:
        server.shutdown()
        server.server_close()
        s3._store.reset()
