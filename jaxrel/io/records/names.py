"""Keeping the rows that belong to one name."""

from jaxrel.core.checks import suggestion
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.text import fold


def find_names(sheet: Sheet) -> None:
    """Under any heading, the one column that holds the name asked for is the column of names."""
    if sheet.options.name is None or "name" in sheet:
        return
    name = fold(str(sheet.options.name))
    holding = [c for c in sheet.others() if any(fold(text) == name for text in c.each())]
    if len(holding) != 1:
        example = next((column.title for column in (*holding, *sheet.others())), "HEADING")
        sheet.fail(
            None,
            f"no column of names to find {sheet.options.name!r} in; say which, as in ",
            {"columns": {"name": example}},
        )
    sheet.roles["name"] = holding[0]


def select(sheet: Sheet) -> None:
    if "name" not in sheet:
        return
    column = sheet["name"]
    sheet.forbid(~column.filled(), f"column {column.title!r}: the name is missing")
    name = column[0] if sheet.options.name is None else str(sheet.options.name)
    folded, bare = fold(name), _bare(name)
    chosen = column.map(lambda text: fold(text) == folded)
    if sheet.options.name is None and not chosen.all():
        names = {fold(text): text for text in column.texts[:100].tolist()}
        listed = ", ".join(map(repr, list(names.values())[:12]))
        sheet.fail(
            None,
            f"the rows are for {listed}; say which, as in ",
            *({"name": name}, ", or pool them with ", {"ignore": [column.title]}),
        )
    if not chosen.any():
        names = dict.fromkeys(column.texts[:1000].tolist(), "")
        sheet.fail(None, f"no row is for {name!r}. {suggestion(name, names)}")
    alike = ~chosen & column.map(lambda text: _bare(text) == bare)
    sheet.forbid(
        alike, f"is {column[alike.argmax()]!r} the same as {name!r}? Make them equal, or distinct"
    )
    sheet.drop(~chosen, "for other names")


def _bare(name: str) -> str:
    return fold(name).replace(" ", "").rstrip(".,;:*?!")
