"""A Griffe extension, so that the API reference shows what `help` shows."""

import inspect
import re

import griffe

DOCTEST = re.compile(r"^( *)>>> .*(?:\n\1.+)*", re.MULTILINE)
KEYWORD_GROUP = re.compile(r"^(?!Args:|Returns:|Raises:)(\w.*):$(?=\n    \w)", re.MULTILINE)


class AsInHelp(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is None:
            return
        if isinstance(obj, griffe.Function) and _assembled_at_import(obj):
            function = griffe.dynamic_import(obj.path)
            obj.parameters = griffe.Parameters(
                *map(_parameter, inspect.signature(function).parameters.values())
            )
            obj.docstring.value = KEYWORD_GROUP.sub(r"Keyword Args: \1", inspect.cleandoc(function.__doc__))
        # Markdown would read a bare `>>>` as a quotation.
        obj.docstring.value = DOCTEST.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)


def _assembled_at_import(function: griffe.Function) -> bool:
    return any(decorator.callable_path.endswith(".with_keywords") for decorator in function.decorators)


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    return griffe.Parameter(
        parameter.name,
        annotation=re.sub(r"(\w+\.)+(?=\w)", "", inspect.formatannotation(parameter.annotation)),
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if parameter.default is parameter.empty else repr(parameter.default),
    )
