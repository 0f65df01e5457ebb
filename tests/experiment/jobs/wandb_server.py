"""A stand-in for wandb's server on loopback: the GraphQL calls and the file stream that an agent and its runs use.

It is also their proxy, and forwards nothing, so a request for any other host ends here and is noted in `strays`.
"""

import gzip
import json
import re
import threading
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import yaml

PROJECT = {"id": "p", "name": "project", "entity": {"id": "e", "name": "lab"}}


@dataclass
class Run:
    history: list = field(default_factory=list)
    exit_codes: list = field(default_factory=list)
    preempted: bool = False
    sweep: str | None = None


@dataclass
class Sweep:
    config: dict
    waiting: list
    """The id and the parameters of each run that the next idle agent gets."""
    to_stop: set = field(default_factory=set)
    told_to_stop: set = field(default_factory=set)
    runs: dict = field(default_factory=lambda: defaultdict(Run))
    strays: list = field(default_factory=list)
    address: str = ""

    @property
    def environment(self):
        return {
            **dict.fromkeys(["WANDB_BASE_URL", "HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"], self.address),
            **dict.fromkeys(["NO_PROXY", "no_proxy"], "127.0.0.1"),
            **dict.fromkeys(["WANDB_X_DISABLE_STATS", "WANDB_X_DISABLE_META", "WANDB_X_DISABLE_MACHINE_INFO"], "true"),
            "WANDB_MODE": "online",
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL": "1",
            "WANDB_AGENT_KILL_DELAY": "900",
        }

    def commands(self, running):
        if stopping := (self.to_stop - self.told_to_stop) & running.keys():
            self.told_to_stop |= stopping
            return [{"type": "stop", "run_id": name} for name in stopping]
        if running or not self.waiting:
            return []
        name, values = self.waiting.pop(0)
        arguments = {key: {"value": value} for key, value in values.items()}
        return [{"type": "run", "run_id": name, "program": self.config["program"], "args": arguments}]

    def answer(self, query, given):
        match re.search(r"(?:query|mutation)\s+(\w+)", query)[1]:
            case "SweepWithRuns":
                return {"project": {"sweep": {"config": yaml.safe_dump(self.config), "runs": {"edges": []}}}}
            case "CreateAgent":
                return {"createAgent": {"agent": {"id": "agent"}}}
            case "Heartbeat":
                return {"agentHeartbeat": {"commands": json.dumps(self.commands(json.loads(given["runState"])))}}
            case "RunResumeStatus":
                return {"model": {**PROJECT, "bucket": self.stored(given["name"])}}
            case "UpsertBucket":
                run = self.runs[given["name"]]
                run.sweep = given.get("sweep") or run.sweep
                bucket = {"id": given["name"], "name": given["name"], "project": PROJECT, "sweepName": run.sweep}
                return {"upsertBucket": {"bucket": bucket, "inserted": True}}
            case "CreateRunFiles":
                return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": []}}
            case "ArtifactType":
                return {"project": {"artifact": None}}
            case "CreateArtifact":  # as if the server had these files already
                artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
                return {"createArtifact": {"artifact": artifact}}
        viewer = {"id": "u", "entity": "lab", "username": "lab", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": []}}

    def stored(self, name):
        if not (history := self.runs[name].history):
            return None
        counts = {"historyLineCount": len(history), "logLineCount": 0, "eventsLineCount": 0}
        tails = {"historyTail": json.dumps([json.dumps(history[-1])]), "eventsTail": "[]"}
        texts = {"config": "{}", "summaryMetrics": "{}", "wandbConfig": '{"t": {}}'}
        return {"id": name, "name": name, "tags": [], **counts, **tails, **texts}

    def stream(self, name, sent):
        run = self.runs[name]
        if lines := sent.get("files", {}).get("wandb-history.jsonl"):
            run.history[lines["offset"] :] = map(json.loads, lines["content"])
        run.preempted |= bool(sent.get("preempting"))
        if sent.get("complete"):
            run.exit_codes.append(sent["exitcode"])


@contextmanager
def serving(sweep):
    lock = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
            answer = {}
            with lock:
                if self.path == "/graphql":
                    sent = json.loads(body)
                    answer = {"data": sweep.answer(sent["query"], sent.get("variables") or {})}
                elif stream := re.fullmatch(r"/files/lab/project/(\w+)/file_stream", self.path):
                    sweep.stream(stream[1], json.loads(body))
                elif not self.path.startswith("/"):
                    sweep.strays.append(self.path)
                    return self.send_error(403)
            text = json.dumps(answer).encode()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text)

        do_GET = do_PUT = do_CONNECT = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        sweep.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield sweep
        finally:
            server.shutdown()
