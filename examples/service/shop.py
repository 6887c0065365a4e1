"""A web app with any number of workers, since one of them may hear of another's decision.

gunicorn --workers 2 --chdir examples/service shop:app
"""

import os

from flask import Flask, request

from banditfleet.client import Client, UnreachableError

app = Flask(__name__)
bandit = Client(os.environ.get("BANDIT_URL", "http://127.0.0.1:7700"), fallback="plain")


@app.get("/offer")
def offer():
    choice = bandit.choose({"device": request.args.get("device")})
    return {"offer": choice.action, "id": choice.id}


@app.post("/paid")
def paid():
    try:
        return {"counted": bandit.observe(request.json["id"], request.json["amount"])}
    except UnreachableError:
        return {"error": "try again, which is safe"}, 503
