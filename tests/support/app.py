"""Requests to a running `emgd app`."""

import json
import urllib.error
import urllib.request

from support.daemon import eventually


def call(app, path, body=None, headers=None):
    """Return the status, and the answer or the refusal."""
    data = None if body is None else json.dumps(body).encode()
    try:
        with urllib.request.urlopen(urllib.request.Request(app.url(path), data, headers or {})) as reply:
            return reply.status, json.loads(reply.read()[4:])
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def do(app, action, **body):
    """Return the state after an action that must succeed."""
    status, state = call(app, f"do/{action}", body)
    assert status == 200, state
    return state


def settled(app):
    """Return the state once the open person's reports are up to date."""
    return eventually(lambda: not (state := call(app, "state")[1])["working"] and state)
