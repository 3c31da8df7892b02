"""Two real browsers behind the few actions that the tests need.

Playwright drives only its own build of Firefox, so the system's is driven by WebDriver BiDi, which it speaks itself.
"""

import base64
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest

WAIT_S = 120
_LOCAL = ("file:", "data:", "blob:", "about:")


def program(*names):
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not on PATH")
    return path


def until(condition):
    for _ in range(10 * WAIT_S):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


class Chromium:
    def __init__(self, page, downloads):
        self.page, self.downloads, self.troubles = page, downloads, []
        page.set_default_timeout(1000 * WAIT_S)
        page.on("pageerror", lambda error: self.troubles.append(error))
        page.on("dialog", lambda dialog: (self.troubles.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(_LOCAL) or self.troubles.append(request.url))
        self.go, self.back, self.evaluate, self.pdf = page.goto, page.go_back, page.evaluate, page.pdf
        self.move, self.click, self.press = page.mouse.move, page.mouse.click, page.keyboard.press
        self.tap = page.touchscreen.tap

    @classmethod
    @contextmanager
    def started(cls, folder):
        from playwright.sync_api import sync_playwright

        path = program("chromium", "chromium-browser", "google-chrome")
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic", "--disable-gpu"])
            yield cls(browser.new_page(offline=True, has_touch=True), folder)
            browser.close()

    def resize(self, width, height):
        self.page.set_viewport_size({"width": width, "height": height})

    def drag(self, start, end):
        self.move(*start)
        self.page.mouse.down()
        self.move(*end)
        self.page.mouse.up()

    def swipe(self, x, y, upward):
        session = self.page.context.new_cdp_session(self.page)
        for kind, share in (("touchStart", 0), ("touchMove", 0.3), ("touchMove", 0.6), ("touchMove", 1)):
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - share * upward}]})
        session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def download(self, x, y):
        with self.page.expect_download() as waited:
            self.click(x, y)
        waited.value.save_as(path := self.downloads / waited.value.suggested_filename)
        return path


class Firefox:
    _KEYS = {"Tab": "\ue004", "PageUp": "\ue00e", "PageDown": "\ue00f"}
    _KEYS |= {"ArrowLeft": "\ue012", "ArrowUp": "\ue013", "ArrowRight": "\ue014", "ArrowDown": "\ue015"}

    def __init__(self, socket, downloads):
        self._socket, self._sent, self.downloads, self.troubles = socket, 0, downloads, []
        self._send("session.new", capabilities={})
        self._send("session.subscribe", events=["log.entryAdded", "browsingContext.userPromptOpened"])
        self._context = self._send("browsingContext.getTree")["contexts"][0]["context"]

    @classmethod
    @contextmanager
    def started(cls, folder):
        from websockets.sync.client import connect

        profile, downloads, log = folder / "profile", folder / "downloads", folder / "firefox.log"
        profile.mkdir(), downloads.mkdir()
        preferences = {
            "browser.download.dir": str(downloads),
            "browser.download.folderList": 2,
            "browser.download.alwaysOpenPanel": False,
            "browser.download.viewableInternally.enabledTypes": "",
            "browser.sessionhistory.max_total_viewers": 0,  # so that Back loads the page again
            "dom.ipc.processPrelaunch.enabled": False,
            "network.dns.disabled": True,  # it has no business with any host
            "network.proxy.type": 0,
        }
        (profile / "user.js").write_text(
            "".join(f"user_pref({json.dumps(pair)[1:-1]});\n" for pair in preferences.items())
        )
        command = [program("firefox-esr", "firefox"), "--headless", "--no-remote", "--profile", profile]
        with log.open("w") as said:
            process = subprocess.Popen([*command, "--remote-debugging-port=0", "about:blank"], stdout=said, stderr=said)
        try:
            address = until(lambda: re.search(r"ws://\S+(?=\n)", log.read_text()))[0]
            with connect(
                f"{address}/session", max_size=None, proxy=None, ping_interval=None, open_timeout=WAIT_S
            ) as socket:
                browser = cls(socket, downloads)
                yield browser
                browser._send("browser.close")
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
        finally:
            process.kill()
            process.wait()

    def _send(self, method, **parameters):
        self._sent += 1
        self._socket.send(json.dumps({"id": self._sent, "method": method, "params": parameters}))
        while (message := json.loads(self._socket.recv(WAIT_S))).get("id") != self._sent:
            if message["params"].get("level", "error") == "error":
                self.troubles.append(message["params"])
        assert message["type"] == "success", message
        return message["result"]

    def _in_tab(self, command, **parameters):
        return self._send(command, context=self._context, **parameters)

    def _act(self, kind, *actions):
        source = {"type": "key"} if kind == "key" else {"type": "pointer", "parameters": {"pointerType": kind}}
        self._in_tab("input.performActions", actions=[source | {"id": kind, "actions": actions}])

    def _press_along(self, kind, *points):
        first, *others = ({"type": "pointerMove", "x": round(x), "y": round(y), "duration": 0} for x, y in points)
        self._act(kind, first, {"type": "pointerDown", "button": 0}, *others, {"type": "pointerUp", "button": 0})

    def go(self, address):
        self._in_tab("browsingContext.navigate", url=address, wait="complete")

    def back(self):
        self._in_tab("browsingContext.traverseHistory", delta=-1)

    def evaluate(self, expression):
        text = f"JSON.stringify(({expression}) ?? null)"
        found = self._send("script.evaluate", expression=text, target={"context": self._context}, awaitPromise=False)
        assert found["type"] == "success", found["exceptionDetails"]["text"]
        return json.loads(found["result"]["value"])

    def resize(self, width, height):
        self._in_tab("browsingContext.setViewport", viewport={"width": width, "height": height})

    def pdf(self):
        return base64.b64decode(self._in_tab("browsingContext.print")["data"])

    def move(self, x, y):
        self._act("mouse", {"type": "pointerMove", "x": round(x), "y": round(y), "duration": 0})

    def click(self, x, y):
        self._press_along("mouse", (x, y))

    def tap(self, x, y):
        self._press_along("touch", (x, y))

    def drag(self, start, end):
        self._press_along("mouse", start, end)

    def press(self, key):
        self._act("key", *({"type": kind, "value": self._KEYS.get(key, key)} for kind in ("keyDown", "keyUp")))

    def download(self, x, y):
        earlier = set(self.downloads.iterdir())
        self.click(x, y)

        def finished():
            new = set(self.downloads.iterdir()) - earlier
            return len(new) == 1 and (path := new.pop()).suffix != ".part" and path.stat().st_size and path

        return until(finished)
