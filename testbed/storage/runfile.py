"""Opening and writing run files. Each packet is committed by itself, so a kill loses none."""

import dataclasses
import os
import re
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import zip_longest
from pathlib import Path, PurePath
from urllib.parse import quote

from ... import __version__
from ...core.modem import Impairments
from ...core.output.files import drafting, refuse_unwritable
from ...drivers.safety.locks import Claim
from ...errors import InputError, LaserNotOff, Stopped, StorageError, typed
from ..planning.campaign import CampaignPlan
from ..planning.staging import Stage
from ..provenance import stamped
from ..records import Counts, Decoded, Event, Packet
from . import schema
from .failures import Displaced, external_cause, on_share, refuse_share, unreadable, unwritable
from .schema import Header

_SYNC_S = 1.0  # A power cut, unlike a kill, can cost what was committed since the last sync.
_LOCK_WAIT_S = 10.0
_LIT_LOCK_WAIT_S = 0.5  # The laser must be off within 2 s of another program locking the file.
_ENDING_LOCK_WAIT_S = 1.0  # Ctrl-C must still end the command within 3 s.
_CHECK_S = 0.05  # between checks that the file is still at its path
_SYNC_SHARE = 0.01  # of the time
# Every round has a row of impairments, from which a replay infers the receiver's version.
_NO_IMPAIRMENTS = (None,) * len(Impairments._fields)
_PAGE_BYTES = 1024  # A commit writes two whole pages, so small ones make it cheap.
_DISPLACED = "was moved, replaced or deleted during the run"
_ALWAYS_SCANNED_BYTES = 16e6  # about 100,000 packets
_scanned: set[tuple[int, ...]] = set()  # Larger files that were found whole, as they then stood.


def claim(path: Path) -> Claim:
    return Claim(f"run {os.path.normcase(path.resolve())}")


def storable(path: Path) -> str:
    return _encodable(str(path.resolve()))


def uri(resolved: PurePath, options: str) -> str:
    """SQLite refuses a URI with a host, so a share's goes into the path."""
    name = resolved.as_posix()
    if resolved.drive:
        name = re.sub(r"^//\?/(?i:(UNC/))?", lambda long: "//" if long[1] else "", name)
    root = "" if name.startswith("/") else "/"
    return f"file://{root}{quote(os.fsencode(name), '/:')}?{options}"


def connect(path: Path, *, write: bool = False) -> sqlite3.Connection:
    """Open a run file, or raise `InputError`. One of an earlier version is upgraded to write."""
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {what}; expected a run file made by `fsoharq run`.")
    # Readers too open it for writing where they may: the last to close then checkpoints the
    # `-wal`, also after a kill, and the run is one file that is safe to copy.
    options, resolved = "mode=rw", path.resolve()
    if write:
        refuse_share(path)
    elif not _may_change(resolved):
        options = "mode=ro" if Path(f"{resolved}-wal").exists() else "immutable=1"
    db = None
    try:
        db = sqlite3.connect(
            uri(resolved, options), uri=True, timeout=_LOCK_WAIT_S, isolation_level=None
        )
        ours = db.execute("PRAGMA application_id").fetchone()[0] == schema.APPLICATION_ID
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if ours and 1 <= version <= schema.FORMAT_VERSION:
            if version < schema.FORMAT_VERSION:
                db.executescript(f"BEGIN; {schema.upgrade(version, write=write)} END")
            db.execute(f"PRAGMA query_only = {not write}")
            return db
        problem = "is not a run file made by `fsoharq run`"
        if ours and version > schema.FORMAT_VERSION:
            problem = f"has format version {version}, which needs a newer fsoharq"
    except sqlite3.Error as error:
        if db is not None:
            db.close()
        problem = f"cannot be opened as a run file made by `fsoharq run` ({error})"
        raise unreadable(path, error, problem) from None
    db.close()
    raise InputError(f"{path} {problem}.")


@contextmanager
def reading(path: Path, *, packets: bool = True) -> Iterator[sqlite3.Connection]:
    """One consistent view of a run file, which a run may be adding to. A damaged one is refused.

    Without `packets`, the caller reads only the totals, and a large file is spared the scan.
    """
    with closing(connect(path)) as db:
        try:
            db.execute("BEGIN")
            stat = path.stat()
            state = stat.st_dev, stat.st_ino, stat.st_size, stat.st_ctime_ns, stat.st_mtime_ns
            if state not in _scanned and not claim(path).taken():
                scan = packets or stat.st_size <= _ALWAYS_SCANNED_BYTES
                schema.require_whole(db, scan=scan)
                if stat.st_size > _ALWAYS_SCANNED_BYTES and scan:
                    _scanned.add(state)
            yield db
        except (sqlite3.Error, AttributeError, LookupError, TypeError, ValueError) as error:
            problem = f"is a damaged run file: {str(error).rstrip('.')}"
            raise unreadable(path, error, problem) from error


def _may_change(resolved: Path) -> bool:
    allowed = os.access(resolved, os.W_OK) and os.access(resolved.parent, os.W_OK)
    return allowed and not on_share(resolved)


def refuse_existing(path: Path) -> None:
    refuse_share(path)
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists already, and is never overwritten. Choose another name, or finish "
            "an unfinished run with `fsoharq resume`."
        )
    # SQLite would take these for the new file's own, and mix the two runs.
    for leftover in (f"{path}-wal", f"{path}-journal"):
        if os.path.lexists(leftover):
            raise InputError(
                f"{leftover} holds the last packets of an earlier run of this name. Choose "
                "another name, or move it beside that run, or delete it."
            )
    refuse_unwritable(path)


def create(path: Path, header: Header, stages: tuple[Stage, ...], events: list[Event]) -> None:
    _create(path, header, lambda db: schema.write_stages(db, stages), events)


def create_campaign(
    path: Path, header: Header, plan: CampaignPlan, fades: Sequence[bytes], events: list[Event]
) -> None:
    _create(path, header, lambda db: schema.write_campaign(db, plan, fades), events)


def _create(
    path: Path,
    header: Header,
    write_points: Callable[[sqlite3.Connection], None],
    events: list[Event],
) -> None:
    """Make a run file with no packets yet. It appears whole or not at all."""
    refuse_existing(path)
    draft = path.with_name(f".{secrets.token_hex(6)}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(f"PRAGMA page_size = {_PAGE_BYTES}; BEGIN; {schema.TABLES}")
            schema.write_header(db, header)
            write_points(db)
            for event in events:
                _insert_event(db, event)
            db.commit()
            db.execute("PRAGMA journal_mode = WAL")
        try:
            path.hardlink_to(draft)  # Unlike a rename, this never replaces a file.
        except OSError:  # The name was taken meanwhile, or this disk has no links.
            refuse_existing(path)
            path.touch(exist_ok=False)
            draft.replace(path)
    except (OSError, sqlite3.Error) as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _encodable(text: str) -> str:
    """Text from a garbled reply or a foreign file name may hold lone surrogates."""
    return text.encode(errors="replace").decode()


def _insert_event(db: sqlite3.Connection, event: Event) -> None:
    event = dataclasses.replace(event, text=_encodable(event.text))
    schema.insert(db, "events", *dataclasses.astuple(event))


class Writer:
    """Appends a leg to a run file. Every method has committed when it returns.

    One that cannot raises `StorageError` quickly, since the laser is on. What it was given is
    held, and `end` tries again to store it.
    """

    def __init__(
        self, path: Path, db: sqlite3.Connection, checkpointer: sqlite3.Connection
    ) -> None:
        self.path, self._db, self._checkpointer = path, db, checkpointer
        self._sync_at = self._check_at = 0.0
        self._unwritten: list[Callable[[], object]] = []
        self._failure: StorageError | None = None
        self._resolved = path.resolve()
        self._files = self._stat()

    def _stat(self) -> list[os.stat_result]:
        return [Path(f"{self._resolved}{suffix}").stat() for suffix in ("", "-wal")]

    def displaced(self) -> bool:
        """Whether the file or its `-wal` is no longer the one that was opened. SQLite would go on
        writing to the old one, and say nothing."""
        try:
            files = self._stat()
        except OSError:
            return True
        overwritten = files[0].st_size < self._files[0].st_size
        if overwritten or not all(map(os.path.samestat, files, self._files)):
            return True
        self._files = files
        return False

    def _transact(self, *writes: Callable[[], object]) -> None:
        try:
            self._db.execute("BEGIN IMMEDIATE")
            for write in writes:
                write()
            self._db.execute("COMMIT")
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            self._failure = unwritable(self.path, error)
            raise self._failure from None

    def _commit(self, write: Callable[[], object]) -> None:
        self._unwritten.append(write)
        if self._failure is not None:  # A second wait would keep the laser on.
            raise self._failure
        self._transact(write)
        self._unwritten.clear()
        if (now := time.monotonic()) >= self._check_at:
            self._check_at = now + _CHECK_S
            if self.displaced():
                raise Displaced(f"{self.path} {_DISPLACED}.")

    def _write(self, statement: str, *values: object) -> None:
        self._commit(lambda: self._db.execute(statement, values))

    def require_writable(self) -> None:
        """Raise what a write would. Cheap enough to call in any wait with the laser on."""
        if time.monotonic() >= self._check_at and self._failure is None:
            # A real write, since only that finds a full disk. It leaves the file as it was.
            statements = (
                "INSERT INTO writing VALUES ('')",
                "DELETE FROM writing WHERE rowid = last_insert_rowid()",
            )
            self._commit(lambda: [self._db.execute(each) for each in statements])

    def packet(
        self,
        packet: Packet,
        fades: Sequence[float | None] = (),
        decoded: Decoded | None = None,
        budget_bytes: float = 0,
    ) -> int:
        """`fades` are those of a packet whose rounds differ. Its captures are kept if they fit in
        `budget_bytes`. Returns the bytes that they took."""
        captures = decoded.captures if decoded and budget_bytes else ()
        size = sum(samples.nbytes for samples, _ in captures)
        db, rounds = self._db, packet.rounds
        key = packet[:2]

        def write() -> None:
            db.execute(
                "INSERT INTO packets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*packet[:8], len(rounds), int(rounds[-1].ack)),
            )
            db.executemany(
                "INSERT INTO rounds VALUES (?, ?, ?, ?, ?, ?)",
                [
                    (*key, j, power, read, int(ack))
                    for j, (power, read, ack) in enumerate(rounds, 1)
                ],
            )
            if packet.clip_mask:
                schema.insert(db, "clip_masks", *key, packet.clip_mask)
            for j, fade in enumerate(fades[: len(rounds)], 1):
                schema.insert(db, "fades", *key, j, fade)
            rows = zip_longest(decoded.metrics, decoded.impairments) if decoded else ()
            for index, (each, measured) in enumerate(rows):
                schema.insert(db, "receptions", *key, *each)
                schema.insert(db, "impairments", *key, each.round, *(measured or _NO_IMPAIRMENTS))
                if 0 < size <= budget_bytes:
                    samples, interval_s = captures[index]
                    schema.insert(db, "captures", *key, each.round, interval_s, samples.tobytes())

        self._commit(write)
        if time.monotonic() >= self._sync_at:
            self._sync()
        return size if size <= budget_bytes else 0

    def _sync(self) -> None:
        """Checkpoint the `-wal`: after every packet on a slow bench, and less often on a
        fast one. The row in `writing` is copied with it, and deleted in the new `-wal`, so only
        a file that lacks its `-wal` shows that row."""
        start = time.monotonic()
        self._write("INSERT INTO writing VALUES (?)", _encodable(str(self._resolved)))
        # Under our write lock, or another program could take it and leave the row undeleted.
        self._transact(lambda: self._checkpointer.execute("PRAGMA wal_checkpoint").fetchall())
        self._write("DELETE FROM writing")
        self._sync_at = start + min((time.monotonic() - start) / _SYNC_SHARE, _SYNC_S)

    def kept_bytes(self, point: int) -> int:
        query = "SELECT total(length(samples)) FROM captures WHERE point = ?"
        return int(self._db.execute(query, (point,)).fetchone()[0])

    def counts(self, point: int, counts: Counts) -> None:
        """Save a tally, so that a reader need not go through the packets before it."""
        self._write(
            "INSERT OR REPLACE INTO tallies VALUES (?, ?, ?, ?, ?)",
            point,
            counts.tally.to_json(),
            counts.clipped_high,
            counts.clipped_low,
            counts.overran,
        )

    def result(self, point: int, text: str) -> None:
        """Keep a finished point's result as this version worked it out."""
        self._write(
            "INSERT OR IGNORE INTO results VALUES (?, ?, ?)", point, stamped(__version__), text
        )
        if time.monotonic() >= self._sync_at:
            self._sync()

    def lookups(self, stages: Sequence[Stage]) -> None:
        """Add the theory that a file of an earlier version lacks."""
        self._commit(lambda: schema.write_lookups(self._db, stages))

    def event(self, event: Event) -> None:
        self._commit(lambda: _insert_event(self._db, event))

    def begin(self, bench_text: str) -> None:
        self._write(
            "INSERT INTO legs VALUES (?, ?, ?, NULL, NULL, NULL)",
            time.time(),
            stamped(__version__),
            bench_text,
        )
        self._sync()
        self._sync_at = 0.0

    def end(self, status: str, reason: str) -> None:
        """Store what was held, and how the leg ended. The laser is off by now."""
        self._db.execute(f"PRAGMA busy_timeout = {_ENDING_LOCK_WAIT_S * 1000:.0f}")
        if self._unwritten:
            with suppress(StorageError):  # A full disk may still have space for the status.
                self._transact(*self._unwritten)
        statement = (
            "UPDATE legs SET ended_s = ?, status = ?, reason = ? "
            "WHERE rowid = (SELECT max(rowid) FROM legs)"
        )
        values = time.time(), status, _encodable(reason)
        self._transact(lambda: self._db.execute(statement, values))

    def end_with(self, error: BaseException) -> None:
        status = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
        with suppress(StorageError):  # On a full disk the first error is the one to tell.
            self.end(status, str(error) or type(error).__name__)

    def recover(self) -> Displaced:
        """Save a displaced run under a new name, from the open file. Returns the error to raise."""
        stem, suffix = self._resolved.stem, self._resolved.suffix
        copy = self._resolved.with_name(f"{stem}.recovered-{secrets.token_hex(2)}{suffix}")
        # A renamed file so gets its last packets, and none is left to be mixed into another.
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        try:
            copy.parent.mkdir(parents=True, exist_ok=True)
            with drafting(copy) as draft, closing(sqlite3.connect(draft)) as db:
                self._db.backup(db)
                schema.require_whole(db, scan=True)
        except (OSError, ValueError, sqlite3.Error) as error:
            cause = str(external_cause(copy, error) or error).rstrip(".")
            return Displaced(f"{self.path} {_DISPLACED}. No whole copy could be saved: {cause}.")
        return Displaced(
            f"{self.path} {_DISPLACED}. Every packet is in {copy}, which `fsoharq resume` can "
            "finish. Keep runs out of synchronised folders until they have ended."
        )


@contextmanager
def writing(path: Path) -> Iterator[Writer]:
    """A run file open for appending. The caller holds its `claim`, and switches off first."""
    with closing(connect(path, write=True)) as db, closing(connect(path, write=True)) as second:
        try:
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute("PRAGMA wal_autocheckpoint = 0")  # `packet` does it by the clock.
            db.execute(f"PRAGMA busy_timeout = {_LIT_LOCK_WAIT_S * 1000:.0f}")
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("SELECT * FROM writing").fetchall()  # A read makes the `-wal`.
            writer = Writer(path, db, second)
        except (OSError, sqlite3.Error) as error:
            raise unwritable(path, error) from None
        alarm = None
        try:
            yield writer
        except LaserNotOff as error:
            alarm = error
            raise
        finally:
            if writer.displaced():
                displaced = writer.recover()
                raise LaserNotOff(f"{alarm} {displaced}") if alarm else displaced


@typed
def add_note(path: str | os.PathLike[str], text: str) -> None:
    """Add an operator's note to a run, finished or not.

    Parameters
    ----------
    path
        The run file.
    text
        The note.
    """
    _add_event(Path(path), Event(time.time(), "note", text))


def rename(path: Path, name: str) -> None:
    """Give a run another name. Its file, and the experiment in it, stay as they are."""
    _add_event(path, Event(time.time(), "name", name))


def _add_event(path: Path, event: Event) -> None:
    with closing(connect(path, write=True)) as db:
        try:
            _insert_event(db, event)
        except sqlite3.Error as error:
            raise unwritable(path, error) from None


def missing_log_warning(path: Path) -> str | None:
    """A warning if the file lacks the `-wal` with its last packets. No process may hold the run.

    A writer keeps a row in the table `writing`, and the row's deletion in the `-wal`. So a row with
    no `-wal` is a loss. Earlier releases deleted it only at a leg's end, so it is deleted here too.
    Call this before opening the file, since the `-wal` is then checkpointed.
    """
    log = Path(f"{path.resolve()}-wal")
    has_log = False
    with suppress(OSError):
        has_log = log.stat().st_size > 0
    with closing(connect(path)) as db, suppress(sqlite3.Error):  # Readers report damage.
        if (row := db.execute("SELECT path FROM writing").fetchone()) is None:
            return None
        if not has_log:
            return (
                f"This run was copied or moved without {row[0]}-wal, so its last "
                f"packets may be missing. Put that file at {log} and open the run again, or, if "
                "it is gone, let `fsoharq resume` measure them again."
            )
        with suppress(InputError), closing(connect(path, write=True)) as writable:
            writable.execute("DELETE FROM writing")
    return None
