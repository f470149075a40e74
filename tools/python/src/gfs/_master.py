"""Calls to whichever master leads: retried under a deadline, and taking effect once."""

import asyncio
import itertools
import secrets
import ssl
import weakref

from gfs._config import Config, split_address
from gfs._errors import Refusal
from gfs._hosts import addresses_of
from gfs._retry import Patience
from gfs._schema import SHADOW_METHODS, Struct
from gfs._session import Session
from gfs._thread import io_thread

# These refuse an attempt without looking at whether an earlier one took effect.
_NO_VERDICTS = {"wrongCluster", "rolledBack", "denied", "noSpace"}
# How long one address has to itself before the next is tried as well.
_HEAD_START = 0.1


class _Link:
    """A session that is made again when it breaks. It lives on the package's thread."""

    def __init__(self, config: Config, tls: ssl.SSLContext | None, login: str) -> None:
        self.timeout = config.connect_timeout
        self._named = config.masters
        self._tls = tls
        self._login = login
        self._cluster = 0
        self._learned: list[str] = []
        self._left = ""
        self._session: Session | None = None
        self._search: asyncio.Task[Session | Refusal] | None = None
        self._attempts: set[asyncio.Task[Session | Refusal]] = set()
        self._is_closed = False

    async def session(self) -> Session:
        if self._is_closed:
            raise ValueError("the client is closed")
        if self._session and self._session.is_open:
            return self._session
        if self._search is None or self._search.done():
            self._search = asyncio.create_task(self._find())
        found = await asyncio.shield(self._search)
        if isinstance(found, Refusal):
            # Each caller marks its own.
            raise Refusal(found.code, str(found), found.retry)
        return found

    def leave(self, session: Session, leader: str) -> None:
        session.close()
        self._left = session.address
        self._learn([leader, *session.group])

    def close(self) -> None:
        self._is_closed = True
        if self._session:
            self._session.close()

    def _learn(self, addresses: list[str]) -> None:
        self._learned = list(dict.fromkeys(filter(None, [*addresses, *self._learned])))[:32]

    async def _find(self) -> Session | Refusal:
        named = [it for each in await asyncio.gather(*map(_resolve, self._named)) for it in each]
        tried: set[str] = set()
        running: set[asyncio.Task[Session | Refusal]] = set()
        refusals: list[Refusal] = []
        while True:
            untried = [it for it in [*self._learned, *named] if it not in tried]
            if untried:
                address = min(untried, key=lambda it: it == self._left)
                tried.add(address)
                attempt = asyncio.create_task(self._try(address, address in named))
                running.add(attempt)
                self._attempts.add(attempt)
                attempt.add_done_callback(self._attempts.discard)
            if not running:
                return _sum_up(refusals)
            # During an election, a silent master is most likely the old leader.
            is_electing = any(it.code == "notLeader" for it in refusals)
            wait = _HEAD_START if untried else self.timeout / 4 if is_electing else None
            done, running = await asyncio.wait(running, timeout=wait, return_when="FIRST_COMPLETED")
            for outcome in (task.result() for task in done):
                if isinstance(outcome, Session):
                    return outcome
                refusals.append(outcome)
            if not done and not untried:
                return _sum_up(refusals)

    async def _try(self, address: str, is_named: bool) -> Session | Refusal:
        session = Session(address)
        try:
            await session.log_in(self._login, self._tls, self.timeout)
        except Refusal as refusal:
            self._learn([refusal.leader, *session.group])
            # The address of a former master may have passed to another cluster.
            is_ours = is_named or refusal.code != "denied"
            return refusal if is_ours else Refusal("unavailable", str(refusal))
        if self._cluster not in (0, session.cluster["id"]):
            session.close()
            why = f"master {address} serves another cluster now"
            return (
                Refusal("wrongCluster", why, "never") if is_named else Refusal("unavailable", why)
            )
        if self._is_closed or (self._session and self._session.is_open):
            session.close()
            return self._session or Refusal("unavailable", "the client is closed")
        self._learn([address, *session.group])
        self._session, self._cluster = session, session.cluster["id"]
        self.timeout = session.cluster["peerTimeoutMs"] / 1000
        return session


async def _resolve(address: str) -> list[str]:
    """A name with several addresses stands for several masters."""
    host, port = split_address(address)
    try:
        hosts = await addresses_of(host, port)
    except OSError:
        return [address]
    return [f"[{it}]:{port}" if ":" in it else f"{it}:{port}" for it in hosts]


def _sum_up(refusals: list[Refusal]) -> Refusal:
    telling = min(refusals, key=lambda it: (it.code != "notLeader", it.code == "unavailable"))
    return Refusal(telling.code, "; ".join(map(str, refusals)), telling.retry)


class Master:
    """Its methods can be awaited in any event loop."""

    def __init__(self, config: Config, tls: ssl.SSLContext | None) -> None:
        self._thread = io_thread()
        self._deadline = config.deadline
        self._leader = _Link(config, tls, "login")
        self._reads = _Link(config, tls, "loginShadow") if config.shadow else self._leader
        self._client = 1 + secrets.randbits(63)
        self._sequences = itertools.count(1)
        self._position = 0
        self._closers = [
            weakref.finalize(self, self._thread.post, link.close)
            for link in {self._leader, self._reads}
        ]
        # Files that were left open still need the links at exit.
        for closer in self._closers:
            closer.atexit = False

    def close(self) -> None:
        for close in self._closers:
            close()

    async def log_in(self) -> Struct:
        """Returns the `ClusterInfo`. It fails at once if no master listens."""
        return await self._thread.visit(self._log_in())

    async def ask(self, method: str, params: Struct, patience: Patience | None = None) -> Struct:
        """For a call that can be repeated freely."""
        return await self._thread.visit(self._persist(method, params, patience))

    async def ask_leader(self, method: str, params: Struct) -> Struct:
        """For a look-up that a change depends on, which a shadow must not answer."""
        return await self._thread.visit(self._persist(method, params, link=self._leader))

    async def ask_once(self, method: str, params: Struct, limit: float) -> Struct:
        """One attempt at the leader, for a caller that has another way to go on."""

        async def attempt() -> Struct:
            session = await self._leader.session()
            return await session.call(method, params, self._leader.timeout, limit)

        return await self._thread.visit(attempt())

    async def lease(self, call: Struct, patience: Patience) -> Struct:
        """Returns the `Location`. It updates the call's `truncations` if the master asks for that."""
        return await self._thread.visit(self._lease(call, patience))

    def next_sequence(self) -> int:
        return next(self._sequences)

    async def once(self, method: str, params: Struct, sequence: int = 0) -> Struct:
        """For a call that has a `request`, whose number is by default a new one."""
        return await self._thread.visit(
            self._once(method, params, sequence or self.next_sequence())
        )

    async def change(self, kind: str, fields: Struct, sequence: int = 0) -> Struct:
        """Returns the `NodeInfo`."""
        info: Struct = (await self.once("change", {"change": {kind: fields}}, sequence))["info"]
        return info

    async def _log_in(self) -> Struct:
        patience, has_answered = Patience(self._deadline), False
        while True:
            try:
                cluster = (await self._reads.session()).cluster
                self._position = cluster["position"]
                return cluster
            except Refusal as refusal:
                has_answered |= refusal.code != "unavailable"
                if not has_answered:
                    raise Refusal("refused", f"cannot reach the cluster: {refusal}") from None
                if refusal.retry == "never" or not await patience.pause():
                    raise

    async def _lease(self, call: Struct, patience: Patience) -> Struct:
        while True:
            try:
                location: Struct = (await self._persist("lease", call, patience))["location"]
                return location
            except Refusal as refusal:
                if refusal.code != "layoutChanged" or not await patience.pause():
                    raise
            stat = {"node": {"id": call["file"]}}
            found = await self._persist("stat", stat, patience, self._leader)
            call["truncations"] = found["info"]["truncations"]

    async def _once(self, method: str, params: Struct, sequence: int) -> Struct:
        request = {
            "client": self._client,
            "sequence": sequence,
            "since": self._position,
        }
        params = {**params, "request": request}
        try:
            reply = await self._persist(method, params)
        except Refusal as refusal:
            if refusal.code != "unknownOutcome" or refusal.leaves_doubt:
                raise
            # The position is too old for the master to rule out an earlier attempt. There was none.
            request["since"] = refusal.position
            if not refusal.position:
                # A master of the first release gives no position with the error.
                status = (await self._persist("status", {}, link=self._leader))["status"]
                request["since"] = status["cluster"]["position"]
            reply = await self._persist(method, params)
        self._position = max(self._position, request["since"], reply.get("position", 0))
        return reply

    async def _persist(
        self,
        method: str,
        params: Struct,
        patience: Patience | None = None,
        link: _Link | None = None,
    ) -> Struct:
        link = link or (self._reads if method in SHADOW_METHODS else self._leader)
        patience, is_in_doubt = patience or Patience(self._deadline), False
        while True:
            session = None
            try:
                session = await link.session()
                return await session.call(method, params, link.timeout, patience.left())
            except Refusal as refusal:
                if session and (refusal.code == "notLeader" or not session.is_open):
                    link.leave(session, refusal.leader)
                is_final = refusal.retry == "never" or (
                    refusal.code == "layoutChanged" and method in {"change", "lease"}
                )
                is_in_doubt |= session is not None and not is_final and refusal.code != "busy"
                if is_final or not await patience.pause():
                    is_verdict = is_final and refusal.code not in {*_NO_VERDICTS, "unknownOutcome"}
                    refusal.leaves_doubt = "request" in params and is_in_doubt and not is_verdict
                    raise
