import pytest

lazy from support.board import Board, StubbedBoard, open_checked_page
lazy from support.browser import CHROMIUM_PATH, launch_chromium


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM_PATH:
        pytest.skip("chromium is not on PATH")
    with launch_chromium() as browser:
        yield browser


@pytest.fixture
def board(rig, browser):
    """The board with real workers. Its Redis keeps its data across a restart."""
    rig.use_durable_server()
    rig.start_workers(metadata_wait=0.2)
    with open_checked_page(browser) as page:
        yield Board(rig, page)


@pytest.fixture(params=["phone", "laptop"])
def sized_board(request, stubbed_board):
    stubbed_board.use_viewport(request.param)
    return stubbed_board


@pytest.fixture
def stubbed_board(rig, browser):
    with open_checked_page(browser) as page:
        yield StubbedBoard(rig, page)
