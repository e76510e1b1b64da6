"""An S3 server on loopback, which can be made to fail."""

import contextlib
import logging
import threading

import httpx
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

from engine_stub import net


class Bucket:
    def __init__(self, port, name):
        self.name, self.url = name, f"s3://{name}/prod"
        self.env = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "test-key-id",
            "AWS_SECRET_ACCESS_KEY": "test-s3-secret",
            "AWS_REGION": "us-east-1",
        }
        self.requests = []
        self.interfere = lambda method, path: None  # it may block, or return a status

    def objects(self):
        from moto.s3.models import s3_backends

        keys = s3_backends["123456789012"]["aws"].get_bucket(self.name).keys
        return {name: keys[name].value for name in list(keys)}


@contextlib.contextmanager
def bucket():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    port, app = net.free_port(), create_backend_app("s3")
    made = Bucket(port, f"backups-{port}")

    def serve(environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        made.requests.append(request)
        if status := made.interfere(*request):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(f"{status} Failed", [])
            return [b"<Error><Code>Refused</Code><AWSAccessKeyId>test-key-id</AWSAccessKeyId></Error>"]
        return app(environ, start_response)

    server = make_server("127.0.0.1", port, serve, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    try:
        httpx.put(f"http://127.0.0.1:{port}/{made.name}", trust_env=False).raise_for_status()
        yield made
    finally:
        server.shutdown()
