def pytest_addoption(parser):
    parser.addoption(
        "--fsx-operations", type=int, default=5000, help="how many fsx runs on the mount"
    )
