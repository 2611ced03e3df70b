"""Reports opened from local files in headless Chromium."""

from contextlib import contextmanager

import pytest
from support import known
from support.reports import MARKUP, cover, drawn, marked_up, stores

import msplan as ms

# For each figure: its traces, those with something painted, and whether it has room.
PAINTED = """plots => plots.map(plot => [
    plot.dataset.name,
    plot.data.length,
    [...plot.querySelectorAll('.cartesianlayer .trace')].filter(
        trace => [...trace.querySelectorAll('path')].some(path => path.getAttribute('d'))
    ).length + plot.querySelectorAll('.hm image').length,
    plot._fullLayout._size.w > 200 && plot._fullLayout._size.h > 20,
])"""


@contextmanager
def opened(browser, path):
    """Checks, once the test is done with the page, that nothing went wrong in it."""
    page, problems, requests = browser.new_page(), [], []
    page.on("console", lambda m: m.type in ("error", "warning") and problems.append(m.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-drawn]", timeout=120_000)
    found = page.eval_on_selector_all(".plot", PAINTED)
    assert [name for name, *_ in found] == list(drawn(path))
    for name, traces, painted, has_room in found:
        assert traces == painted > 0 and has_room, name
    assert page.locator("figcaption").count() == len(found)
    yield page
    page.close()
    assert problems == []
    assert requests == [path.as_uri()]


def test_a_multistage_run(browser, tmp_path):
    path = ms.write_report(ms.train(known.climate()), tmp_path / "report.html")
    assert set(drawn(path)) >= {
        *("convergence_by_iteration", "convergence_by_time", "states", "decisions"),
        *("distribution", "values", "duals", "cost_to_go", "scenarios"),
    }
    with opened(browser, path) as page:
        assert page.inner_text("h1") == "The plan's expected cost is 8,072.92."


@pytest.mark.slow
def test_a_comparison(browser, tmp_path):
    model = known.tracking(size=3, controls=2)
    policies = {method: ms.train(model, method, iterations=6) for method in ("sddp", "dasc")}
    path = ms.write_report(ms.compare(policies, paths=50), tmp_path / "report.html")
    assert set(drawn(path)) >= {"convergence_by_time", "distance_by_iteration", "differences"}
    with opened(browser, path) as page:
        slices = page.locator("[data-name=cost_to_go] .annotation").all_text_contents()
        assert slices == ["sddp: affine cuts", "dasc: quadratic cuts"]


@pytest.mark.filterwarnings("ignore:The chance constraint")
@pytest.mark.slow
def test_a_two_stage_run(browser, tmp_path):
    path = ms.write_report(ms.train(cover()), tmp_path / "report.html")
    assert set(drawn(path)) >= {"convergence_by_iteration", "violation", "reliability"}
    with opened(browser, path) as page:
        assert "local solution" in page.inner_text("#part-0")


@pytest.mark.slow
def test_names_stay_text(browser, tmp_path):
    policy = ms.train(marked_up(), iterations=3)
    with opened(browser, ms.write_report(policy, tmp_path / "one.html")) as page:
        assert page.title() == f"Plan: {policy.method}"
        assert page.locator("main img, main a, main script, main b").count() == 0
        for name in MARKUP:
            assert name in page.inner_text(".decision")
        titles = page.locator("[data-name^=states] .annotation").all_text_contents()
        assert titles[1:] == MARKUP[1:]
    both = ms.compare({MARKUP[3]: policy, MARKUP[1]: policy}, paths=20)
    with opened(browser, ms.write_report(both, tmp_path / "two.html")) as page:
        legend = page.locator("[data-name=exceedance] .legendtext").all_text_contents()
        assert legend == [MARKUP[3], MARKUP[1]]
        plot = page.locator("[data-name=exceedance]")
        plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 3}])")
        assert MARKUP[3] in plot.locator(".hoverlayer").text_content()


@pytest.mark.slow
def test_a_menu_changes_the_element_and_paper_gets_its_own_width(browser, tmp_path):
    policy = ms.train(stores(4, 12), iterations=3)
    path = ms.write_report(policy, tmp_path / "report.html")
    menu = drawn(path)["states: stock0"]["layout"]["updatemenus"][0]["buttons"]
    with opened(browser, path) as page:
        plot = page.locator("[data-name='states: stock0']")
        plot.locator(".updatemenu-header").click()
        plot.locator(".updatemenu-dropdown-button").nth(2).click()
        plot.locator(".annotation", has_text=menu[2]["label"]).wait_for()
        assert plot.locator(".annotation").all_text_contents() == [
            "Sum of all 12",
            menu[2]["label"],
        ]
        assert plot.evaluate("plot => plot.data.at(-1).y") == menu[2]["args"][0]["y"][-1]
        page.set_viewport_size({"width": 820, "height": 600})
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert plot.evaluate("plot => plot._fullLayout.width") == 960
