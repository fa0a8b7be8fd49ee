"""An emulator as a notebook shows it."""

import jinja2

from ..results.model import ModelSummary

_TEMPLATE = """<div><strong>Emulator</strong> of {{ "{:,}".format(cells) }} cells from {{ runs }} runs:
{{ form }} form, transform {{ transform }}, {{ intervals }} intervals, nugget {{ "%.3g" % nugget }}
<table><tr><th>Input</th><th>Range</th><th>Relevance</th></tr>
{% for name, length in ranges.items() %}<tr><td>{{ name }}</td><td>{{ "%.4g" % length }}</td>
<td>{{ "%.2g" % relevance[name] }}{{ " (inert)" if name in inert_inputs }}</td></tr>{% endfor %}
</table>{% for note in explanation + notes %}<p>{{ note }}</p>{% endfor %}</div>"""


def summary_html(summary: ModelSummary) -> str:
    return jinja2.Environment(autoescape=True).from_string(_TEMPLATE).render(vars(summary))
