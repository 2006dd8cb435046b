from celery import shared_task

from usage.importing.uploads import import_next_upload


@shared_task
def import_uploads() -> None:
    import_next_upload()
