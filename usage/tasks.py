from celery import shared_task

from usage.importing.uploads import forget_old_files, import_next_upload


@shared_task
def import_uploads() -> None:
    import_next_upload()


@shared_task
def forget_uploaded_files() -> None:
    forget_old_files()
