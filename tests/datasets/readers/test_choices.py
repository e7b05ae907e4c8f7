import pytest

from pit30m_retrieval.conf_folder import group_choices
from pit30m_retrieval.errors import UserError

NATIVE = [name for name in group_choices("data") if name not in ("table", "pit30m")]


@pytest.mark.parametrize("name", NATIVE)
def test_a_wrong_path_is_named(name, root, read):
    with pytest.raises(UserError, match=r"März .*holds no"):
        read(name, root)
    with pytest.raises(UserError, match="no such file or folder"):
        read(name, root / "typo")


def test_a_folder_with_a_table_points_to_it(root, read):
    with pytest.raises(UserError, match="choose data= from boreas, "):
        read("table", root)
    (root / "frames.csv").touch()
    with pytest.raises(UserError, match=r"give data\.path=.*frames\.csv"):
        read("table", root)
