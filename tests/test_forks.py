import os
import sys

import pytest

from roemer.errors import InputError
from roemer.forks import forked_map

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_other_processes_do_the_work_and_the_order_stays():
    results = forked_map(lambda item: (item(), os.getpid()), [lambda n=n: n for n in range(9)], 2)
    assert [number for number, _ in results] == list(range(9))
    assert os.getpid() not in {process for _, process in results}


def test_an_error_keeps_its_kind_and_its_message():
    def refuse(name):
        raise InputError(f"{name} has shrunk")

    with pytest.raises(InputError, match="a has shrunk"):
        forked_map(refuse, "ab", 2)
