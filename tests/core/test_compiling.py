from rsrl.core import compiling
from rsrl.envs.jit import inline


def own():
    def double(x):
        return 2 * x

    double.__module__ = "rsrl.envs.anything"
    return inline(double)


def test_compiling_is_announced_once_and_only_for_rsrl_s_code():
    lines, known = [], own()
    known(1)
    with compiling.shown_by(lines.append):
        known(2)
        inline(lambda x: x)(1)
        assert not lines
        own()(1)
        own()(1)
    assert lines == [compiling.WORDS]
