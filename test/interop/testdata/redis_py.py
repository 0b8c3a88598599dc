import sys

import redis

host, port = sys.argv[1].rsplit(":", 1)
r = redis.Redis(host=host, port=int(port))

every_byte = bytes(range(256))
assert r.ping()
assert r.set(every_byte, every_byte) and r.get(every_byte) == every_byte
assert r.set("k", "a", nx=True) and r.set("k", "b", nx=True) is None
assert r.set("k", "", get=True) == b"a"
assert r.mget("k", "absent") == [b"", None]
assert r.incr("n") == 1 and r.decr("n", 3) == -2
assert set(r.scan_iter()) == {every_byte, b"k", b"n"}
assert r.delete("k", "absent") == 1 and r.exists("k", "n") == 1
assert r.info()["state"] == "online" and r.dbsize() == 2
assert r.client_setname("tests") and r.client_getname() == "tests"
assert r.execute_command("HEAL.PERSIST") == b"OK"

pipeline = r.pipeline(transaction=False)
for i in range(2000):
    pipeline.set(f"key{i}", i).get(f"key{i}")
assert pipeline.execute()[1::2] == [b"%d" % i for i in range(2000)]

# A pipeline is a transaction by default here. None of it may apply.
for refused in (lambda: r.pipeline().incr("n").execute(), lambda: r.set("n", 0, ex=5), lambda: r.mset({"n": 0})):
    try:
        refused()
    except redis.ResponseError as error:
        assert "not supported" in str(error), error
    else:
        raise AssertionError("not refused")
    assert r.get("n") == b"-2"

r.set("done", "python")
